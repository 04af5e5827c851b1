"""How much a confounder that is missing from X could change an estimate."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._display.style import title
from ..._inference.estimates import Estimates
from ..._messages import quote, suggestion
from ..base import CausalEstimator
from .bounds import (
    Bounds,
    Moment,
    bounds_of,
    check_scenario,
    equal_share,
    sensitivity_table,
    strength_of,
)
from .plot import plot_contours

_GRID_POINTS = 61


class WithSensitivity(CausalEstimator):
    """An estimator whose bias from a missing confounder can be bounded."""

    def sensitivity(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
    ) -> pd.DataFrame:
        """Bound the effect, if a confounder of a given strength is missing from ``X``.

        This follows Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story
        Short". No model is fitted again.

        Parameters
        ----------
        outcome_share : float, default=0.03
            The share that the confounder explains of the outcome's variance, beyond
            what the treatment and ``X`` explain.
        treatment_share : float, default=0.03
            In a partially linear model, the same for the treatment beyond ``X``. For an
            average effect, the share of the inverse propensity weights' mean square
            that is lost by leaving the confounder out.
        rho : float, default=1.0
            The correlation between what it changes in the two models; 1 is the worst
            case.
        level : float, default=0.95
            The confidence level of each bound's one-sided interval.
        null : float, default=0.0
            The effect that the robustness values refer to.

        Returns
        -------
        DataFrame
            A row per effect, with the bounds ``lower`` and ``upper``, and their
            confidence limits ``ci_low`` and ``ci_high``. ``robustness_value`` is the
            share, of outcome and treatment alike, at which a bound reaches ``null``;
            ``robustness_value_ci`` is that at which a limit does.
        """
        check_scenario(outcome_share, treatment_share, rho, level, null)
        strength = float(strength_of(outcome_share, treatment_share, rho))
        result = self.result_
        return sensitivity_table(
            result.estimate.index,
            self.caption_,
            self._bounds(result),
            strength,
            rho,
            level,
            null,
        )

    def plot_sensitivity(
        self,
        ax: Any = None,
        *,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        parameter: Hashable = None,
    ) -> Any:
        """Draw contours of the bound that is nearer to ``null``, over both shares.

        Two heavy lines show where the bound and its confidence limit reach ``null``.
        This needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.
        outcome_share, treatment_share, rho, level, null
            As in :meth:`sensitivity`. The shares are marked.
        parameter : str or tuple, default=None
            Which of several effects to draw. None is the first.

        Returns
        -------
        matplotlib Axes
        """
        check_scenario(outcome_share, treatment_share, rho, level, null)
        if not rho:
            raise ValueError(
                "With rho=0 no confounder moves the bound. Pass another rho."
            )
        result = self.result_
        names = list(result.estimate.index)
        parameter = names[0] if parameter is None else parameter
        if parameter not in names:
            raise ValueError(
                f"There is no parameter {quote(parameter)}."
                + suggestion(parameter, names)
            )
        bounds = self._bounds(result)[names.index(parameter)]
        robustness = equal_share(bounds.strength_to_reach(null, 0), rho)
        largest = max(outcome_share, treatment_share)
        end = max(min(2 * max(robustness, largest, 0.005), 0.95), largest)
        # Denser near zero, where the bound changes fastest.
        shares = min(end, 0.999) * np.linspace(0, 1, _GRID_POINTS) ** 2
        side = bounds.side(null)
        strengths = side * strength_of(shares[:, None], shares, rho)
        return plot_contours(
            shares,
            bounds.at(strengths),
            bounds.at(strengths, side * bounds.z(level)),
            (outcome_share, treatment_share),
            f"{'Lower' if side < 0 else 'Upper'} bound on the effect: "
            + title(parameter),
            level,
            null,
            ax,
        )

    def _moments(self) -> Iterable[tuple[Moment, Moment]]:
        """Yield each repetition's mean squared residual and Riesz representer."""
        raise NotImplementedError

    def _bounds(self, result: Estimates) -> list[Bounds]:
        repeats = np.asarray(self.repeat_estimates_).reshape(self.n_repeats_done_, -1)
        return bounds_of(result, repeats, self._moments(), self._aggregator)
