"""Turning the plans of a batch into tasks, and running them in order."""
