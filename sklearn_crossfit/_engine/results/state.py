"""What a fitted estimator holds."""

from dataclasses import asdict
from typing import Any, TypedDict

import numpy as np

from ..._data.columns import Schema
from ..._stored import FORMAT
from ..execution.jobs import Job
from ..spec.settings import Aggregator
from ..training.readout import Readout
from .about import About, about
from .estimate import estimate_attributes
from .panels import Panel, all_columns


class State(TypedDict):
    """Plain, because it is pickled. Later changes to parameters do not reach it."""

    format: int
    mode: str
    schema: Schema
    coding: dict[str, Any]  # the fields of a Coding
    variable_names: list[str]  # that some function needs or would accept
    readouts: dict[str, Readout]
    representatives: dict[str, str]  # the instance that stands for each nuisance
    panels: list[list[Panel]] | None  # by repetition; None without keep_models
    quality: dict[str, list[tuple[float, float]]]  # score and RMSE, by repetition
    costs: dict[str, list[float]]
    aggregators: tuple[Aggregator, Aggregator]  # of panels and of repetitions
    target: dict[str, Any] | None  # a predictor's, if it is the user's own function
    outputs: list[str]  # the nuisances that the target asks for
    names: list[Any] | None  # of the parameters, or of a predictor's columns
    n_columns: int | None  # of a predictor
    kept: dict[str, Any]  # measures that are no attributes
    about: About | None  # None from format 1


def is_analysis(job: Job, attributes: dict[str, Any]) -> bool:
    """Tell whether a job is ready-made or has a score. Any other graph may be about
    anything, so that doubts about its features and probabilities could be idle.
    """
    return bool(job.finished) and bool(job.coding.exposures or "stderr_" in attributes)


def fitted_attributes(job: Job, estimand: str) -> dict[str, Any]:
    """Return an estimator's attributes, `_state` included; add to job.warnings."""
    done, schema = job.finished, job.data.schema
    state = _state(job, estimand)
    clips = any(exposure.floors for exposure in job.coding.exposures.values())
    measures: dict[str, Any] = {"n_clipped_": 0} if clips else {}
    if state["mode"] == "estimate":
        measures |= estimate_attributes(job, state["names"])
    measures |= _findings(job, is_analysis(job, measures))
    state["kept"] = {n: measures.pop(n) for n in list(measures) if n[-1] != "_"}
    if schema["n_columns"] is not None:
        measures["n_features_in_"] = schema["n_columns"]
    if schema["labels"] and all(isinstance(n, str) for n in schema["labels"]):
        measures["feature_names_in_"] = np.array(schema["labels"], dtype=object)
    folds = np.array([repetition.labels for repetition in done], dtype=int)
    return measures | {
        "_state": state,
        "plan_": job.plan,
        "n_repeats_done_": len(done),
        "failures_": job.failures,
        "n_fits_": int(sum(costs[0] for costs in job.costs.values())),
        "folds_": folds.reshape(len(done), job.data.n_rows),
        "oof_predictions_": {
            name: _by_repetition([repetition.oof.pop(name) for repetition in done])
            for name in (list(done[0].oof) if done else ())
        },
    }


def _state(job: Job, estimand: str) -> State:
    done, method, layout = job.finished, job.method, job.plan._layout
    settings, function = method.settings, method.target.function
    is_users = not job.coding.exposures and function not in (None, all_columns)
    return State(
        format=FORMAT,
        mode=settings.mode,
        schema=job.data.schema,
        coding=asdict(job.coding),
        variable_names=sorted(method.variable_names()),
        readouts={name: bound.readout for name, bound in job.bounds.items()},
        representatives={
            name: layout.instances[position].name
            for name, position in layout.representatives().items()
        },
        panels=[repetition.panels for repetition in done] if job.keep_models else None,
        quality={
            name: [tuple(r.quality[name]) for r in done if name in r.quality]
            for name in job.bounds
        },
        costs=job.costs,
        aggregators=(settings.aggregate_panels, settings.aggregate_repeats),
        target=method.target.plain()
        if is_users and settings.mode == "predict"
        else None,
        outputs=list(method.outputs),
        names=job.coding.parameter_names or (done[0].names if done else None),
        n_columns=done[0].n_columns if done else None,
        kept={},
        about=about(job, estimand),
    )


def _findings(job: Job, may_warn: bool) -> dict[str, Any]:
    """Pool what the checks found in each repetition."""
    done = job.finished
    if not done:
        return {}
    for name in set.intersection(*(repetition.unvaried for repetition in done)):
        job.warnings.append(
            f"The predictions of {job.describe(name)} do not change with "
            f"{job.bounds[name].readout['vary']!r} at all, so its effect comes out as "
            "zero. The learner may have dropped that column (a ColumnTransformer needs "
            "remainder='passthrough') or regularised it away."
        )
    for texts in zip(*(repetition.warnings for repetition in done), strict=True):
        given = [text for text in texts if text]
        if may_warn and 2 * len(given) >= len(done):
            job.warnings.append(given[0])
    return {
        name: pooling([repetition.kept[name][0] for repetition in done])
        for name, (_, pooling) in done[0].kept.items()
    }


def _by_repetition(values: list[Any]) -> Any:
    """Stack arrays. Sparse matrices, and arrays of changing shape, stay a list."""
    if all(isinstance(v, np.ndarray) and v.shape == values[0].shape for v in values):
        return np.stack(values)
    return values
