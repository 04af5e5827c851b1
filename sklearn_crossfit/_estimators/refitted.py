"""Using the one model that an estimator refitted on all rows."""

from typing import Any

import numpy as np

from .._data import containers
from .._data.columns import feature_positions
from .._data.dataset import new_data, training_data
from .._data.rows import Rows
from .._engine.training.readout import predict_rows
from .._messages import listing
from .base import BaseCrossFit


def refitted(estimator: BaseCrossFit) -> tuple[str | None, Any]:
    """Return the name of the refitted nuisance and its model, if there is one."""
    name, model = estimator._fitted_state()["kept"].get("refit", (None, None))
    return name, model


def predict_refitted(estimator: BaseCrossFit, X: Any) -> np.ndarray:
    """A frame needs only the columns that the model was trained on."""
    (name, model), schema = refitted(estimator), estimator._state["schema"]
    readout = estimator._state["readouts"][str(name)].copy()
    fitted, labels = schema["labels"], containers.column_labels(X)
    if readout["features"] is None or not fitted or not labels or labels == fitted:
        data = new_data(X, {}, schema, type(estimator).__name__, ())
    else:
        positions = feature_positions(schema)
        needed = [fitted[positions[feature]] for feature in readout["features"]]
        if unclear := [label for label in needed if labels.count(label) != 1]:
            raise ValueError(
                "The feature names should match those that were passed during fit. X "
                f"must have exactly one column named {listing(unclear)}."
            )
        readout["features"] = [labels.index(label) for label in needed]
        data = training_data(X, {}, {})
    return np.asarray(predict_rows(readout, model, Rows(data, np.arange(data.n_rows))))
