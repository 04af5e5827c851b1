"""Training one learner on some rows, and predicting with it."""
