"""The result of a simulation study."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_choice, counted
from .._stored import FORMAT, check_format
from .plot import plot_measure

MEASURES = ("bias", "sd", "rmse", "mean_stderr", "coverage", "width", "power")


class Study:
    """What :func:`crossfit_study` returns.

    Attributes
    ----------
    runs : DataFrame
        A row for each scenario, ``dataset``, ``method``, grid point and ``parameter``,
        with ``truth``, ``estimate``, ``stderr``, ``ci_low``, ``ci_high``, ``error``
        (missing unless the method failed), ``n_warnings`` and ``seconds`` (in its
        learners, shared fits included). Each key of the two grids is a column, with
        ``scenario_`` or ``param_`` in front if its name is taken. For a predictor,
        ``truth`` and ``estimate`` are means over ``X_test``, and ``rmse`` is added.
    warnings : DataFrame
        Each kind of warning that a ``method`` gave, with its ``count`` of data sets
        and the ``text`` of the first.
    level : float
        The confidence level of the intervals.
    """

    def __init__(
        self,
        runs: pd.DataFrame,
        warnings: pd.DataFrame,
        level: float,
        scenario_keys: list[str],
        method_keys: list[str],
    ) -> None:
        self.runs, self.warnings, self.level = runs, warnings, level
        self._scenario_keys, self._method_keys = scenario_keys, method_keys

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        vars(self).update({k: v for k, v in state.items() if k != "format"})

    def __repr__(self) -> str:
        shown = ["bias", "rmse", "coverage", "n_done", "n_failed", "n_warned"]
        table = self.summary()[shown].to_string(float_format="{:.3g}".format)
        return f"{self._heading()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.3g}".format)
        return f"<p>{self._heading()}</p>{table}"

    def _heading(self) -> str:
        size = counted(self.runs["dataset"].nunique(), "data set")
        return f"Study of {size}{' per scenario' * bool(self._scenario_keys)}"

    def summary(self) -> pd.DataFrame:
        """Measure each method over the data sets on which it did not fail.

        Returns
        -------
        DataFrame
            Indexed by scenario, method, grid point and parameter. ``bias``, ``sd`` and
            ``rmse`` are those of the estimate minus the truth; a predictor's ``rmse``
            is over all test rows. ``mean_stderr`` and ``width`` are means, ``coverage``
            is the share of intervals that hold the truth, and ``power`` the share that
            exclude zero. Each has its Monte Carlo standard error in ``<name>_mcse``
            (Morris, White and Crowther 2019). ``n_done``, ``n_failed`` and ``n_warned``
            count data sets.
        """
        runs = self.runs
        error = runs["estimate"] - runs["truth"]
        low, high = runs["ci_low"], runs["ci_high"]
        covers = runs["truth"].between(low, high).astype(float)
        per_run = {
            "bias": error,
            "rmse": runs.get("rmse", error).fillna(error) ** 2,
            "mean_stderr": runs["stderr"],
            "coverage": covers.where(low.notna() & error.notna()),
            "width": high - low,
            "power": ((low > 0) | (high < 0)).astype(float).where(low.notna()),
            "n_done": runs["error"].isna(),
            "n_failed": runs["error"].notna(),
            "n_warned": runs["n_warnings"] > 0,
        }
        keys = [*self._scenario_keys, *self._method_keys, "parameter"]
        groups = pd.DataFrame(per_run).groupby(
            [runs[key] for key in keys], sort=False, dropna=False
        )
        value, spread, n = groups.mean(), groups.std(), groups.count()
        mcse = spread / np.sqrt(n)
        for share in ("coverage", "power"):
            mcse[share] = np.sqrt(value[share] * (1 - value[share]) / n[share])
        value["sd"] = spread["bias"]
        mcse["sd"] = spread["bias"] / np.sqrt(2 * (n["bias"] - 1).clip(lower=0))
        value["rmse"] = np.sqrt(value["rmse"])
        mcse["rmse"] /= (2 * value["rmse"]).replace(0, 1)  # the delta method
        table = groups[["n_done", "n_failed", "n_warned"]].sum()
        for position, name in enumerate(MEASURES):
            table.insert(2 * position, name, value[name].to_numpy())
            table.insert(2 * position + 1, f"{name}_mcse", mcse[name].to_numpy())
        return table

    def plot(self, measure: str = "coverage", ax: Any = None) -> Any:
        """Draw a measure by method and scenario, with its Monte Carlo error.

        A line marks the nominal coverage, a bias of zero, or the power that a test has
        where there is no effect. This needs the ``plot`` extra.

        Parameters
        ----------
        measure : str, default="coverage"
            ``"bias"``, ``"sd"``, ``"rmse"``, ``"mean_stderr"``, ``"coverage"``,
            ``"width"`` or ``"power"``.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure of a fitting size.

        Returns
        -------
        matplotlib Axes
        """
        check_choice("measure", measure, MEASURES)
        table = self.summary().reset_index()
        if table[measure].isna().all():
            raise ValueError(
                f"No method of this study has a {measure}. Predictors, and targets "
                "without a score, have no intervals: plot 'rmse' or 'bias'."
            )
        keys = self._method_keys
        if table.groupby("method")["parameter"].nunique().max() > 1:
            keys = [*keys, "parameter"]
        nominal = {"coverage": self.level, "bias": 0.0, "power": 1 - self.level}
        return plot_measure(
            table, measure, keys, self._scenario_keys, nominal.get(measure), ax
        )
