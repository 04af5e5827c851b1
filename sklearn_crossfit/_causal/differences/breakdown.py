"""Averages of cells after the fit: by time since adoption, cohort or subgroup."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._data.dataset import per_unit
from ..._display.style import GREY
from ..._inference.estimates import Estimates, make_estimates
from ..._inference.labels import read_labels
from ..._messages import counted, quote
from .cells import FEW, Cell, Sample, after_adoption, average_terms
from .design import Design


def event_study(self: Any) -> Estimates:
    """Return the effect by the number of periods since adoption.

    Period 0 is the first treated one. Period -1 is what all changes are measured from,
    so it has no estimate. Earlier ones should be near zero if trends are parallel.

    Returns
    -------
    Estimates
        For each period, the mean of the cohorts that are seen then, by their size.
    """
    parts = _grouped(design_of(self)["cells"], lambda c: c["period"] - c["cohort"])
    names = pd.Index(list(parts), name="periods since adoption")
    return _averages(self, [(sample_of(self), p) for p in parts.values()], names, names)


def by_cohort(self: Any) -> Estimates:
    """Return each cohort's mean effect over its treated periods.

    Returns
    -------
    Estimates
        Named by the cohorts' first treated periods.
    """
    design, sample = design_of(self), sample_of(self)
    parts = _grouped(after_adoption(design["cells"]), lambda cell: cell["cohort"])
    names = design["periods"][list(parts)].rename("cohort")
    return _averages(self, [(sample, cells) for cells in parts.values()], names)


def by_cell(self: Any) -> Estimates:
    """Return the effect on each cohort in each period, also before its adoption.

    Returns
    -------
    Estimates
        Named (cohort, period). A cohort's last untreated period has none.
    """
    design, sample = design_of(self), sample_of(self)
    return _averages(self, [(sample, [c]) for c in design["cells"]], cell_names(design))


def effects_by(self: Any, labels: Any) -> Estimates:
    """Estimate the effect within each subgroup of units, without fitting a model again.

    A subgroup's treated units are compared with its own untreated ones.

    Parameters
    ----------
    labels : array-like or data frame, with a row for each training row
        The subgroups, the same in all of a unit's periods. Each needs 10 units.

    Returns
    -------
    Estimates
        Named by the sorted levels.
    """
    design, whole = design_of(self), sample_of(self)
    unit_of_row = design["unit_of_row"]
    codes, levels = read_labels(labels, len(unit_of_row), design["index"])
    codes, parts = per_unit("labels", codes, unit_of_row, design["units"]), []
    for code, level in enumerate(levels):
        sample = whole._replace(weights=whole.weights * (codes == code))
        cells = [c for c in after_adoption(design["cells"]) if sample.sides(c)[0].any()]
        if (n := sample.count_clusters(codes == code)) < FEW:
            lack = f"only {counted(n, 'unit')} or groups, and an interval needs {FEW}"
        elif not cells:
            lack = "no treated unit"
        elif not all(sample.sides(cell)[1].any() for cell in cells):
            lack = "treated units with no untreated one to compare with"
        else:
            parts.append((sample, cells))
            continue
        raise ValueError(
            f"The subgroup {quote(level)} has {lack}. Merge it with another subgroup."
        )
    return _averages(self, parts, levels)


def project(self: Any, basis: Any, intercept: bool = True) -> Estimates:
    """Refuse: no unit has one effect to project, since each is in many cells.

    Parameters
    ----------
    basis, intercept
        As for the other estimators.
    """
    raise ValueError(
        "project needs one score for each row, but DifferenceInDifferences compares "
        "each cohort with other units in each period. Use effects_by with bins."
    )


def plot(self: Any, ax: Any = None, *, level: float = 0.95, joint: bool = False) -> Any:
    """Draw the event study, with the moment of adoption and the reference period.

    This needs the ``plot`` extra.

    Parameters
    ----------
    ax : matplotlib Axes, default=None
        Where to draw. None makes a figure.
    level, joint
        As in :meth:`Estimates.summary`.

    Returns
    -------
    matplotlib Axes
    """
    study = event_study(self)
    ax = study.plot(ax, level=level, joint=joint)
    if len(study.estimate) > 1:  # else it is a forest plot
        ax.axvline(-0.5, color=GREY, linewidth=0.8, linestyle="dashed", zorder=0)
        ax.plot(-1, 0, marker="o", color=GREY, markerfacecolor="white")
    return ax


def cell_names(design: Design) -> pd.MultiIndex:
    places = np.array([(cell["cohort"], cell["period"]) for cell in design["cells"]])
    levels = [design["periods"][column] for column in places.T]
    return pd.MultiIndex.from_arrays(levels, names=["cohort", "period"])


def design_of(self: Any) -> Design:
    return cast(Design, self._fitted_design())


def sample_of(self: Any) -> Sample:
    variables, scores = self._variables, self._scores()
    outcomes, adoption = variables["y"], variables["treatment"]
    return Sample.of(outcomes, adoption, scores["weights"], scores["clusters"])


def predictions(self: Any) -> list[dict[str, np.ndarray]]:
    """Return each repetition's out-of-fold predictions."""
    stacked, repeats = self.oof_predictions_.items(), range(self.n_repeats_done_)
    return [{name: values[r] for name, values in stacked} for r in repeats]


def _grouped(cells: list[Cell], key: Callable[[Cell], int]) -> dict[int, list[Cell]]:
    parts: dict[int, list[Cell]] = {}
    for cell in sorted(cells, key=key):
        parts.setdefault(key(cell), []).append(cell)
    return parts


def _averages(
    self: Any,
    parts: Sequence[tuple[Sample, list[Cell]]],
    names: pd.Index,
    along: pd.Index | None = None,
) -> Estimates:
    scores, clip = self._scores(), design_of(self)["clip"]
    n_repeats, n_units = self.n_repeats_done_, len(parts[0][0].weights)
    estimates = np.empty((n_repeats, len(parts)))
    influence = [np.empty((n_units, len(parts)), order="F") for _ in estimates]
    for r, predicted in enumerate(predictions(self)):
        for j, (sample, cells) in enumerate(parts):
            a, b = sample.weights * average_terms(sample, cells, predicted, clip)
            estimates[r, j] = -b.sum() / a.sum()
            influence[r][:, j] = (a * estimates[r, j] + b) / -a.sum()
    clusters, aggregator = scores["clusters"], scores["aggregator"]
    return make_estimates(
        estimates,
        influence,
        names,
        clusters,
        aggregator,
        quantity="effect",
        along=along,
    )
