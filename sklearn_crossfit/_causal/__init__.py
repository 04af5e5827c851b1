"""Estimators that bring their own graph and formula."""
