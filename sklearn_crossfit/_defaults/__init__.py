"""The learners used when the caller names none; see doc/default_models.rst."""
