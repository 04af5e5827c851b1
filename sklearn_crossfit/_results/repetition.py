"""What is kept of one repetition, once its fits have run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._data.containers import is_sparse, stack_rows
from .._data.dataset import Dataset
from .._data.rows import Rows
from .._execution.jobs import Job, Repetition
from .._inference.aggregation import aggregate, check_value
from .._inference.linear_score import LinearScore, root, score_terms, solve
from .._spec.method import Method
from .._training.readout import check_finite
from .panels import Panel, combine_rows, fitted_panels, row_values
from .quality import Quality, nuisance_quality


@dataclass
class Summary:
    labels: np.ndarray
    oof: dict[str, Any] = field(default_factory=dict)
    quality: dict[str, Quality] = field(default_factory=dict)
    unvaried: set[str] = field(default_factory=set)  # nuisances that ignore `vary`
    panels: list[Panel] | None = None
    panel_values: list[Any] = field(default_factory=list)
    value: Any = None  # a Solution for a LinearScore; out-of-fold rows in predict mode
    names: list[Any] | None = None  # of the parameters or columns
    n_columns: int | None = None  # in predict mode
    findings: Any = None


@dataclass(frozen=True)
class Evidence:
    """What an estimator's own checks get to see of a repetition."""

    data: Dataset
    oof: dict[str, Any]
    # Yields the row positions and values of each prediction that was put to use.
    uses: Callable[[str], Iterator[tuple[np.ndarray, Any]]]


@dataclass(frozen=True)
class Summariser:
    method: Method
    inspect: Callable[[Evidence], Any] | None
    keep_rows: bool  # for fit_predict

    def __call__(self, job: Job, repetition: Repetition) -> Summary:
        summary = Summary(repetition.labels)
        layout = job.plan._layout
        held_out = [layout.held_out_folds(panel) for panel in range(layout.n_folds)]
        if job.keep_models:
            summary.panels = fitted_panels(job, repetition)
        if not held_out[0]:
            return summary
        oof = {
            layout.instances[position].node.name: _out_of_fold(
                job, repetition, held_out, position
            )
            for position in job.watched
        }
        summary.oof = {name: oof[name] for name in layout.outputs}
        _assess(summary, job, oof)
        if self.inspect is not None:
            uses = partial(_uses, job, repetition, held_out)
            summary.findings = self.inspect(Evidence(job.data, oof, uses))
        if self.method.settings.mode == "predict":
            self._predict(summary, job, repetition, held_out)
        else:
            self._estimate(summary, job, repetition, held_out)
        return summary

    def _predict(
        self,
        summary: Summary,
        job: Job,
        repetition: Repetition,
        held_out: list[tuple[int, ...]],
    ) -> None:
        by_fold: list[list[np.ndarray]] = [[] for _ in held_out]
        for panel, folds in enumerate(held_out):
            for fold in folds:
                rows = _panel_rows(job, repetition, panel, (fold,))
                values, summary.names = row_values(self.method.target, rows)
                by_fold[fold].append(values)
        aggregator = self.method.settings.aggregate_panels
        combined = [combine_rows(aggregator, values) for values in by_fold]
        summary.n_columns = math.prod(combined[0].shape[1:])
        if self.keep_rows:
            summary.value = _in_row_order(combined, repetition.fold_rows)

    def _estimate(
        self,
        summary: Summary,
        job: Job,
        repetition: Repetition,
        held_out: list[tuple[int, ...]],
    ) -> None:
        positions, values = [], []
        for panel, folds in enumerate(held_out):
            rows = _panel_rows(job, repetition, panel, folds)
            try:
                values.append(self.method.target(rows))
                _check_target(values[-1], len(rows))
            except Exception as error:
                error.add_note(f"Panel {panel}: folds {list(folds)}, {len(rows)} rows.")
                raise
            positions.append(rows.positions)
        n_scores = sum(isinstance(value, LinearScore) for value in values)
        if n_scores == len(values):
            _solve(summary, job, positions, values)
        elif n_scores:
            raise ValueError("The target must return a LinearScore always or never.")
        else:
            summary.panel_values = values
            aggregator = self.method.settings.aggregate_panels
            summary.value = aggregate("aggregate_panels", aggregator, values)


def _check_target(value: Any, n_rows: int) -> None:
    if not isinstance(value, LinearScore):
        check_value("The target's value", value)
    elif len(value.b) != n_rows:
        raise ValueError(
            f"The LinearScore has {len(value.b)} terms for {n_rows} rows. It needs one "
            "for each row; give a row that should not count a = b = 0."
        )
    else:
        check_finite("The LinearScore's a", value.a)
        check_finite("The LinearScore's b", value.b)


def _solve(
    summary: Summary, job: Job, positions: list[np.ndarray], scores: list[LinearScore]
) -> None:
    terms = [score_terms(score) for score in scores]
    names = [None if score.names is None else list(score.names) for score in scores]
    if any(n != names[0] for n in names) or len({a.shape[1:] for a, _ in terms}) > 1:
        raise ValueError(
            "The LinearScore must have the same parameters in every panel."
        )
    weights = job.data.variables.get("sample_weight")
    a, b = (np.zeros((job.data.n_rows, *part.shape[1:])) for part in terms[0])
    for rows, (panel_a, panel_b) in zip(positions, terms, strict=True):
        # Every row is in equally many panels, so its sum serves as well as its mean.
        a[rows] += panel_a
        b[rows] += panel_b
        own = None if weights is None else weights[rows]
        summary.panel_values.append(root(panel_a, panel_b, own))
    summary.value, summary.names = solve(a, b, weights, job.folds.groups), names[0]


def _in_row_order(parts: list[Any], fold_rows: list[np.ndarray]) -> Any:
    if is_sparse(parts[0]):
        return stack_rows(parts)[np.argsort(np.concatenate(fold_rows))]
    shape = (sum(map(len, fold_rows)), *parts[0].shape[1:])
    result = np.empty(shape, dtype=np.result_type(*{part.dtype for part in parts}))
    for part, rows in zip(parts, fold_rows, strict=True):
        result[rows] = part
    return result


def _panel_rows(
    job: Job, repetition: Repetition, panel: int, folds: tuple[int, ...]
) -> Rows:
    chosen, outputs = job.plan._steps.panels[panel], job.plan._layout.outputs
    parts = {
        name: [repetition.predictions[chosen[position], fold] for fold in folds]
        for name, position in outputs.items()
    }
    if len(folds) == 1:
        values = {name: part[0] for name, part in parts.items()}
        return Rows(job.data, repetition.fold_rows[folds[0]], values)
    positions = np.concatenate([repetition.fold_rows[fold] for fold in folds])
    order = np.argsort(positions)
    values = {name: stack_rows(part)[order] for name, part in parts.items()}
    return Rows(job.data, positions[order], values)


def _out_of_fold(
    job: Job, repetition: Repetition, held_out: list[tuple[int, ...]], position: int
) -> Any:
    """Return each row's mean prediction over the panels that hold it out.

    None if the shape differs between fits, as a vocabulary's does.
    """
    by_fold: list[list[Any]] = [[] for _ in held_out]
    for chosen, folds in zip(job.plan._steps.panels, held_out, strict=True):
        for fold in folds:
            by_fold[fold].append(repetition.predictions[chosen[position], fold])
    if len({part.shape[1:] for parts in by_fold for part in parts}) > 1:
        return None
    averaged = [
        parts[0]
        if len(parts) == 1 or parts[0].dtype.kind not in "biuf"
        else sum(part * 1.0 for part in parts) / len(parts)
        for parts in by_fold
    ]
    return _in_row_order(averaged, repetition.fold_rows)


def _assess(summary: Summary, job: Job, oof: dict[str, Any]) -> None:
    rows = Rows(job.data, np.arange(job.data.n_rows))
    for name, values in oof.items():
        readout = job.bounds[name].readout
        if values is None:
            continue
        if readout["response"] is not None:
            summary.quality[name] = nuisance_quality(readout, values, rows)
        if readout["vary"] is not None and (values == values[:, :1]).all():
            summary.unvaried.add(name)


def _uses(
    job: Job, repetition: Repetition, held_out: list[tuple[int, ...]], name: str
) -> Iterator[tuple[np.ndarray, Any]]:
    steps, outputs = job.plan._steps, job.plan._layout.outputs
    used = {
        key
        for node, folds, inputs in steps.fits
        if name in node.fit_deps
        for key in zip(inputs[node.fit_deps.index(name)], folds, strict=True)
    }
    if name in outputs:
        for chosen, folds in zip(steps.panels, held_out, strict=True):
            used.update((chosen[outputs[name]], fold) for fold in folds)
    for predictor, fold in used:
        yield repetition.fold_rows[fold], repetition.predictions[predictor, fold]
