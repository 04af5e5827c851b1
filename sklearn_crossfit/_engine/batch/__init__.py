"""Assembling estimators and their data into jobs that share folds and fits."""
