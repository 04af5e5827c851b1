"""Questions that only some ready-made estimators answer after their fit."""
