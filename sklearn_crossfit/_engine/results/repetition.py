"""What is kept of one repetition, once its fits have run."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._data.rows import Rows
from ..._data.variables import check_finite
from ..._inference.aggregation import aggregate, check_value
from ..._inference.linear_score import LinearScore, OnAllRows
from ..._inference.score import Score
from ..._inference.solving import solve_panels
from ..execution.jobs import Harvest, Job
from .evidence import Check, Evidence, Pooling
from .held_out import held_out_folds, in_row_order, out_of_fold, panel_rows, uses
from .panels import Panel, combine_rows, fitted_panels, row_values
from .quality import Quality, nuisance_quality

_FEWEST_ROWS = 32  # in fewer, an effect may be exactly zero by chance


@dataclass
class Repetition:
    labels: np.ndarray
    oof: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, Quality] = field(default_factory=dict)
    unvaried: set[str] = field(default_factory=set)  # nuisances that ignore `vary`
    panels: list[Panel] | None = None
    panel_values: list[Any] = field(default_factory=list)
    value: Any = None  # Solved for a score; out-of-fold rows in predict mode
    names: list[Any] | None = None  # of the parameters or columns
    n_columns: int | None = None  # in predict mode
    warnings: list[str | None] = field(default_factory=list)  # one for each check
    kept: dict[str, tuple[Any, Pooling]] = field(default_factory=dict)


def summarise(
    job: Job, harvest: Harvest, checks: Sequence[Check], keep_rows: bool
) -> Repetition:
    """`keep_rows` keeps a predictor's out-of-fold values, for fit_predict."""
    done, layout = Repetition(harvest.partition.labels), job.plan._layout
    if job.keep_models:
        done.panels = fitted_panels(job, harvest)
    if not layout.held_out_folds(0):
        return done
    oof = {
        layout.instances[position].node.name: out_of_fold(job, harvest, position)
        for position in job.watched
    }
    done.oof = {name: oof[name] for name in layout.outputs}
    _assess(done, job, oof)
    used = partial(uses, job, harvest)
    evidence = Evidence(job.data, job.coding, oof, used, job.whose, done.kept)
    done.warnings = [check(evidence) for check in checks]
    if job.method.settings.mode == "predict":
        _predict(done, job, harvest, keep_rows)
    else:
        _estimate(done, job, harvest)
    return done


def _assess(done: Repetition, job: Job, oof: dict[str, Any]) -> None:
    rows = Rows(job.data, np.arange(job.data.n_rows))
    for name, values in oof.items():
        readout = job.bounds[name].readout
        if values is None:
            continue
        if readout["response"] is not None:
            done.quality[name] = nuisance_quality(readout, values, rows)
        has_vary = readout["vary"] is not None and len(rows) >= _FEWEST_ROWS
        if has_vary and (values == values[:, :1]).all():
            done.unvaried.add(name)


def _predict(done: Repetition, job: Job, harvest: Harvest, keep_rows: bool) -> None:
    by_fold: list[list[np.ndarray]] = [[] for _ in range(job.plan.n_folds)]
    for panel, folds in enumerate(held_out_folds(job)):
        for fold in folds:
            rows = panel_rows(job, harvest, panel, (fold,))
            values, done.names = row_values(job.method.target, rows)
            by_fold[fold].append(values)
    aggregator = job.method.settings.aggregate_panels
    combined = [combine_rows(aggregator, values) for values in by_fold]
    done.n_columns = math.prod(combined[0].shape[1:])
    if keep_rows:
        done.value = in_row_order(combined, harvest.partition)


def _estimate(done: Repetition, job: Job, harvest: Harvest) -> None:
    evaluate = (
        _at_once if isinstance(job.method.target.function, OnAllRows) else _by_panel
    )
    positions, values = zip(*evaluate(done, job, harvest), strict=True)
    for kind in (LinearScore, Score):
        if len({isinstance(value, kind) for value in values}) > 1:
            raise ValueError(
                f"The target must return a {kind.__name__} always or never."
            )
    if isinstance(values[0], LinearScore | Score):
        weights, n_rows = job.data.variables.get("sample_weight"), job.data.n_rows
        done.value = solve_panels(values, positions, n_rows, weights, job.folds.groups)
        done.panel_values = done.value.panel_estimates
        done.names = None if values[0].names is None else list(values[0].names)
    else:
        done.panel_values = list(values)
        aggregator = job.method.settings.aggregate_panels
        done.value = aggregate("aggregate_panels", aggregator, done.panel_values)


def _by_panel(
    done: Repetition, job: Job, harvest: Harvest
) -> Iterator[tuple[np.ndarray, Any]]:
    for panel, folds in enumerate(held_out_folds(job)):
        rows = panel_rows(job, harvest, panel, folds)
        try:
            value = _checked(job.method.target(rows), len(rows))
        except Exception as error:
            error.add_note(f"Panel {panel}: folds {list(folds)}, {len(rows)} rows.")
            raise
        yield rows.positions, value


def _at_once(
    done: Repetition, job: Job, harvest: Harvest
) -> Iterator[tuple[np.ndarray, Any]]:
    rows = Rows(job.data, np.arange(job.data.n_rows), done.oof)
    score = _checked(job.method.target(rows), len(rows))
    for folds in held_out_folds(job):
        positions = np.concatenate([harvest.partition.fold_rows(f) for f in folds])
        yield positions, score._take(positions)


def _checked(value: Any, n_rows: int) -> Any:
    if isinstance(value, LinearScore):
        if len(value.b) != n_rows:
            raise ValueError(
                f"The LinearScore has {len(value.b)} terms for {n_rows} rows. It needs "
                "one for each row; give a row that should not count a = b = 0."
            )
        check_finite("The LinearScore's a", value.a)
        check_finite("The LinearScore's b", value.b)
    elif not isinstance(value, Score):
        check_value("The target's value", value)
    return value
