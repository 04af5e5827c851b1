"""Signs that a number cannot be trusted, as functions of data and predictions."""
