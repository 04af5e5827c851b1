"""What `evaluate_effects` returns."""

import textwrap
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from html import escape
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..._inference.estimates import Estimates, assemble
from ..._inference.estimates_view import table_html, table_text, without_formulas
from ..._inference.influence import influence_of
from ..._inference.pooling import summary_table
from ..._stored import FORMAT, check_format
from . import statistics as stats
from .plot import plot_targeting
from .statistics import Measured, Scored

_TESTS = ["calibration", "autoc", "qini"]
_WIDTH = 88


class _State(TypedDict):
    """Plain, because it is pickled."""

    format: int
    effects: list[Hashable]  # each arm against the control
    statistics: pd.DataFrame  # this and the curve: estimate, stderr and df, by arm
    curve: pd.DataFrame
    by_quartile: Estimates
    notes: list[str]


class EffectReport:
    """Whether predicted effects hold up, and what acting on them would gain.

    :func:`evaluate_effects` returns one; do not construct it yourself. It prints as
    its summary, with a conclusion and its notes. With several arms, every table has
    a first index level ``effect``, for each arm against the control.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import evaluate_effects
    >>> rng = np.random.default_rng(0)
    >>> X, d = rng.uniform(0, 4, size=(8000, 1)), rng.integers(2, size=8000)
    >>> y = d * (X[:, 0] + 0.5) + rng.normal(size=8000)
    >>> report = evaluate_effects(
    ...     X[:, 0], X, y, treatment=d, outcome_model=Ridge(), treatment_model=0.5
    ... )
    >>> report.by_quartile.estimate.round().tolist()
    [1.0, 2.0, 3.0, 4.0]
    """

    def __init__(self, state: _State) -> None:
        self._contents = state

    def __getstate__(self) -> _State:
        return self._contents

    def __setstate__(self, state: _State) -> None:
        check_format(state["format"])
        self._contents = state

    @property
    def by_quartile(self) -> Estimates:
        """The effect in each quartile of the prediction, from 1 (lowest) to 4."""
        return self._contents["by_quartile"]

    @property
    def notes(self) -> list[str]:
        """How the rows were judged, why any number is missing, and any warnings."""
        return list(self._contents["notes"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the statistics, each with a two-sided test against zero.

        ``average`` is the average effect. ``calibration`` is the slope of the effect
        on its prediction: 0 if predictions say nothing, and 1 if their differences
        have the right size. ``autoc`` and ``qini`` are areas under the
        :meth:`targeting_curve`; the first stresses the top of the ranking, and the
        second weighs each point by the share treated. ``policy_gain`` is the gain per
        row, net of ``cost``, from treating those whose prediction exceeds ``cost``
        instead of nobody.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            The columns are ``estimate``, ``stderr``, ``z``, ``p_value``, ``ci_low``
            and ``ci_high``.
        """
        return _table(self._contents["statistics"], level)

    def targeting_curve(self, level: float = 0.95) -> pd.DataFrame:
        """Return how far the effect among the highest predictions exceeds the average.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level, for each share on its own.

        Returns
        -------
        DataFrame
            As :meth:`summary`, with a row for each ``share`` treated: 0.05, ..., 1.
        """
        return _table(self._contents["curve"], level)

    def plot(self, axes: Any = None, *, level: float = 0.95) -> Any:
        """Draw the effect by quartile, and the targeting curve.

        This needs the ``plot`` extra.

        Parameters
        ----------
        axes : pair of matplotlib Axes, default=None
            Where to draw. None makes a figure.
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        pair of matplotlib Axes
        """
        tables = self._by_effect(self.summary())
        quartiles = self._by_effect(self.by_quartile.summary(level))
        curves = self._by_effect(self.targeting_curve(level))
        arms = {
            name: (table["estimate"]["average"], quartiles[name], curves[name])
            for name, table in tables.items()
        }
        return plot_targeting(arms, level, axes)

    def _by_effect(self, table: pd.DataFrame) -> dict[Hashable, pd.DataFrame]:
        effects = self._contents["effects"]
        if len(effects) == 1:
            return {effects[0]: table}
        return {name: table.xs(name) for name in effects}

    def _sentences(self) -> list[str]:
        tables = self._by_effect(self.summary())
        return [
            f"{name}: " * (len(tables) > 1) + _conclusion(table.loc[_TESTS].dropna())
            for name, table in tables.items()
        ] + self.notes

    def __repr__(self) -> str:
        lines = [textwrap.fill(sentence, _WIDTH) for sentence in self._sentences()]
        return "\n".join([table_text(self.summary(), False), "", *lines])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(text)}</p>" for text in self._sentences())
        return table_html(self.summary(), False) + without_formulas(lines)


def _table(measured: pd.DataFrame, level: float) -> pd.DataFrame:
    estimate, stderr = measured[["estimate", "stderr"]].to_numpy().T
    df = measured.get("df", np.inf)  # formats 1 and 2 have none
    table = summary_table(measured.index, estimate, stderr, level, df)
    # Zero by construction, as when all rows are tied, is no evidence against zero.
    table.loc[(estimate == 0) & (stderr == 0), ["z", "p_value"]] = 0.0, 1.0
    return table


def _conclusion(tests: pd.DataFrame) -> str:
    strongest = tests.iloc[tests["p_value"].argmin()]
    p_value = min(1, len(_TESTS) * strongest["p_value"])
    size = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value >= 0.05:
        finding = "There is no evidence that the effect varies with the predictions"
    elif strongest["estimate"] > 0:
        finding = "The effect is larger where it is predicted to be larger"
    else:
        finding = "The effect is smaller where it is predicted to be larger"
    return f"{finding} ({size}, allowing for the three tests)."


def make_report(
    arms: Mapping[Hashable, Scored],
    leverage: np.ndarray | None,
    cost: float,
    notes: Sequence[str],
) -> EffectReport:
    """`leverage` is each row's in each arm's average; None for plain rows."""
    clusters = next(iter(arms.values())).clusters
    emphases = [
        stats.emphases(own, cost) for own in arms.values() if leverage is not None
    ]

    def measure(
        position: int, function: Callable[[Scored], Measured], labels: Any, name: str
    ) -> Estimates:
        estimates, influence = zip(*map(function, arms.values()), strict=True)
        index = pd.Index(labels, name=name)
        if len(arms) > 1:
            levels = [list(arms), labels]
            index = pd.MultiIndex.from_product(levels, names=["effect", name])
        sizes = None
        if leverage is not None:
            sizes = [
                np.hstack(
                    [e[position] * leverage[:, [j]] for j, e in enumerate(emphases)]
                )
            ]
        factors = influence_of([np.hstack(influence)], clusters, leverage=sizes)
        return assemble(
            np.hstack(estimates)[None], factors, index, "median", quantity="effect"
        )

    def plain(result: Estimates) -> pd.DataFrame:
        return pd.concat([result.estimate, result.stderr, result.df], axis=1)

    statistics = partial(stats.statistics, cost=cost)
    state = _State(
        format=FORMAT,
        effects=list(arms),
        statistics=plain(measure(0, statistics, stats.STATISTICS, "statistic")),
        by_quartile=measure(1, stats.quartile_effects, stats.QUARTILES, "quartile"),
        curve=plain(measure(2, stats.targeting_curve, stats.SHARES, "share")),
        notes=[*notes, *_reasons(arms, cost)],
    )
    return EffectReport(state)


def _reasons(arms: Mapping[Hashable, Scored], cost: float) -> list[str]:
    """Explain the numbers that are missing, or zero by construction."""
    notes = []
    for name, scored in arms.items():
        parts = [scored.priorities[rows] for rows in scored.each_part()]
        whose = f" for {name}" * (len(arms) > 1)
        if not any(np.ptp(part) for part in parts):
            notes.append(
                f"The prediction{whose} is one constant"
                f"{' within each fold' * (len(parts) > 1)}, so it ranks nobody: autoc "
                "and qini are 0, each quartile is the whole, and calibration has no "
                "slope to estimate."
            )
        if not any((part > cost).any() for part in parts):
            notes.append(
                f"No prediction{whose} exceeds the cost of {cost:g}, so nobody is "
                "treated and policy_gain is 0."
            )
    return notes
