"""Judging predicted effects against doubly robust scores."""
