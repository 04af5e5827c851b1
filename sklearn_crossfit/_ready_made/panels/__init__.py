"""Estimators for units that are observed in several periods."""
