"""Running a fitted estimator's models on new rows, to predict or to score."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.dataset import Dataset, new_data
from .._data.rows import Rows
from .._engine.batch.data_checks import check_all_used
from .._engine.results.panels import Panel, ensemble_predict, run_panel, steps_behind
from .._engine.results.quality import names_to_score, nuisance_quality
from .._engine.spec.signatures import Call
from .._engine.training.readout import names_to_predict
from .._messages import listing

if TYPE_CHECKING:
    from .base import BaseCrossFit

# Variables that `encode` makes from others.
_DERIVED = {"has_choice": "instrument", "observed": "y"}


def fitted_panels(estimator: "BaseCrossFit") -> list[list[Panel]]:
    panels = estimator._fitted_state()["panels"]
    if panels is None:
        raise ValueError("This needs the models. Fit with keep_models=True.")
    if not panels:
        raise ValueError(
            "Every repetition failed, so there are no models. The first failure: "
            + estimator.failures_[0]["error"]
        )
    return panels


def gather(
    estimator: "BaseCrossFit",
    X: Any,
    given: Mapping[str, Any],
    names: Iterable[str],
    optional: Collection[str],
    action: str,
) -> Dataset:
    """Read and encode what it takes to get these variables and nuisances."""
    first, state = fitted_panels(estimator)[0][0], estimator._state
    readouts, paths = state["readouts"], state["representatives"]
    needed, accepted = set(names), set(optional)
    outputs = [first["instances"][paths[name]] for name in needed & paths.keys()]
    for step in steps_behind(first, outputs):
        readout = readouts[first["steps"][step][0]]
        needed.update(names_to_predict(readout))
        accepted.update(readout["predict"]["optional"] if readout["predict"] else ())
    needed -= {"X", *readouts}
    present = [name for name, values in given.items() if values is not None]
    check_all_used(present, [*state["variable_names"], *needed])
    owner, coding = type(estimator).__name__, estimator._coding
    wanted = needed | accepted
    data = new_data(X, given, state["schema"], owner, wanted, coding.has_missing)
    data = estimator._encode(data, coding)
    for name in sorted(needed - data.variables.keys()):
        source = _DERIVED.get(name, name) if coding.exposures else name
        raise ValueError(absence(estimator, source, action))
    return data


def absence(estimator: "BaseCrossFit", name: str, action: str) -> str:
    schema = estimator._state["schema"]
    if name in schema["variables"] and schema["labels"]:
        columns = [schema["labels"][p] for p in schema["variables"][name]]
        return f"{action} needs {name}, but X has no column {listing(columns)}."
    if name == "y":
        return f"{action} requires y to be passed, but the target y is None."
    return missing_variable(action, name, estimator._column_form(name))


def missing_variable(action: str, name: str, column_form: str) -> str:
    return (
        f"{action} needs the variable {name!r}, and did not get it. Pass it as a "
        "keyword. "
        "In a search or a Pipeline, which do not hand it on by default, either take it "
        f"from a column of X ({column_form}), or turn metadata routing on with "
        "sklearn.set_config(enable_metadata_routing=True)."
    )


def run_ensemble(estimator: "BaseCrossFit", target: Call, data: Dataset) -> np.ndarray:
    state = estimator._state
    if state["mode"] != "predict":
        raise ValueError("This was fitted in estimate mode. Fit it again.")
    paths = state["representatives"]
    return ensemble_predict(
        fitted_panels(estimator),
        state["readouts"],
        target,
        {name: paths[name] for name in target.names if name in paths},
        state["aggregators"],
        data,
    )


def predict(
    estimator: "BaseCrossFit", target: Call, X: Any, given: Mapping[str, Any]
) -> np.ndarray:
    data = gather(estimator, X, given, target.names, target.optional, "predict")
    return run_ensemble(estimator, target, data)


def nuisance_score(
    estimator: "BaseCrossFit", X: Any, given: Mapping[str, Any]
) -> float:
    repetitions, state = fitted_panels(estimator), estimator._state
    readouts, paths = state["readouts"], state["representatives"]
    scored = [name for name, readout in readouts.items() if readout["response"]]
    if not scored:
        raise ValueError(
            "score rates the nuisances whose response is a variable, and there are "
            "none. Pass a function as scoring instead."
        )
    needed = [n for name in scored for n in (name, *names_to_score(readouts[name]))]
    optional = [*state["variable_names"], "sample_weight"]
    data = gather(estimator, X, given, needed, optional, "score")
    rows = Rows(data, np.arange(data.n_rows))
    scores = []
    for panel in (panel for panels in repetitions for panel in panels):
        wanted = {name: panel["instances"][paths[name]] for name in scored}
        values = run_panel(panel, wanted.values(), readouts, rows)
        scores += [
            nuisance_quality(readouts[name], values[step], rows).score
            for name, step in wanted.items()
        ]
    if np.isnan(scores).all():
        raise ValueError("score found no rows here that a nuisance applies to.")
    return float(np.nanmean(scores))
