"""The two mean squares that scale a confounder's bias, for each ready-made score.

One is of the outcome's residuals. The other is of the Riesz representer: the weights
whose product with the outcome has the effect as its mean.
"""

import numpy as np

from ..._data.coding import Coding
from ..._inference.sensitivity import Moment, mean_of, ratio_of
from ..._messages import warn
from ..formulas import dose_residuals, indicators, per_arm


def partially_linear_moments(
    seen: dict[str, np.ndarray], coding: Coding, theta: np.ndarray
) -> tuple[Moment, Moment]:
    weights, n_arms = seen.get("sample_weight"), coding.treatment.n_arms
    left = right = dose_residuals(seen["treatment"], seen["treatment_mean"], n_arms)
    noise = (seen["y"] - seen["outcome"] - right @ theta)[:, None]
    shares = np.ones(len(left)) if weights is None else weights
    inverse = np.linalg.inv(left.T * (shares / shares.sum()) @ right)
    # The mean of this is the diagonal of `inverse`, and it has the right influence.
    terms = 2 * inverse.diagonal() - (left @ inverse.T) * (right @ inverse)
    if (inverse.diagonal() <= 0).any():
        raise ValueError(
            "The treatment's residuals have no positive variance, so there are no "
            "bounds. Use a more stable treatment_model, or fold_allocation='overlap'."
        )
    return mean_of(noise**2, weights), mean_of(terms, weights)


def average_effect_moments(
    seen: dict[str, np.ndarray], coding: Coding, among_treated: bool
) -> tuple[Moment, Moment]:
    weights, arms = seen.get("sample_weight"), seen["treatment"]
    chances = per_arm(seen["propensity"], coding.treatment.floors)
    in_arm = indicators(arms, chances.shape[1])
    noise = (seen["y"] - seen["outcome"][np.arange(len(arms)), arms])[:, None]
    # Each arm's weights, and the control's, if every row had got that arm.
    with np.errstate(divide="ignore", invalid="ignore"):
        own, control = 1 / chances[:, 1:], 1 / chances[:, :1]
        if among_treated:
            own, control = np.ones_like(own), chances[:, 1:] * control
    if not (np.isfinite(own).all() and np.isfinite(control).all()):
        raise ValueError(
            "A propensity is exactly 0, so the bias has no bound. Set clip above 0, or "
            "keep only the rows where every arm is possible."
        )
    population = in_arm[:, 1:] if among_treated else np.ones((len(arms), 1))
    squares = (in_arm[:, 1:] * own - in_arm[:, :1] * control) ** 2
    debiased = 2 * population * (own + control) - squares
    moment = mean_of(debiased, weights)
    if (moment.value <= 0).any():
        warn(
            "The propensity model fits so badly that the debiased mean square of the "
            "weights is not positive, so the bounds use the plain one. Use a smoother "
            "propensity model."
        )
        moment = mean_of(np.where(moment.value > 0, debiased, squares), weights)
    share = mean_of(population, weights)
    return mean_of(noise**2, weights), ratio_of(ratio_of(moment, share), share)
