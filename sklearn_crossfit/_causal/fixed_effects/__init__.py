"""Absorbing the levels of units and periods in a partially linear model."""
