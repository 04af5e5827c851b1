"""The learners used when the caller names none; see doc/default_models.rst."""

from functools import partial

from .learners import DefaultClassifier, DefaultRegressor

default_regressor, default_classifier = DefaultRegressor, DefaultClassifier
default_effect_model = partial(DefaultRegressor, cautious=True)
