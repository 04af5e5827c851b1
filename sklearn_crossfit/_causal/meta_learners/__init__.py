"""Learners of conditional effects, and the score that compares them."""
