"""Estimators of a few average effects."""
