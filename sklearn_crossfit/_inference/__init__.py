"""Estimates, intervals and tests from arrays of scores."""
