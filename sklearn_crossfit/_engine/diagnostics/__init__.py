"""Doubts that apply to any analysis, whoever wrote its graph."""
