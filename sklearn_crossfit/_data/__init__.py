"""Rows and columns: containers, per-row variables and the data set they form."""
