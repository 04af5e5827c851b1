"""The scikit-learn estimators around the engine."""
