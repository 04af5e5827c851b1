"""Sequential validation of predicted effects."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator
from sklearn.utils.parallel import Parallel, delayed

from ..._data import containers
from ..._data.dataset import Dataset
from ..._data.variables import as_variable
from ..._inference.row_scores import check_rows
from ..._learners import is_estimator
from ..._messages import CrossFitWarning, check_run_options, recording
from ..effects.average_effect import AverageTreatmentEffect
from .arguments import as_priorities, check_arguments, known_probability, read_rows
from .report import EffectReport, make_report
from .statistics import Scored
from .wrappers import fit_and_predict

_NEGLIGIBLE = 1e-6  # of the scores' spread; single precision has errors this large


def evaluate_effects(
    learner: Any,
    X: Any,
    y: Any = None,
    *,
    treatment: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    outcome_model: Any = None,
    treatment_model: Any = None,
    cost: float = 0.0,
    n_folds: int = 5,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> EffectReport:
    """Test whether predicted effects tell who benefits.

    The rows are split into folds. Each fold but the first is ranked by a clone of the
    learner that was trained on the folds before it, and rows are compared only within
    their fold (Wager 2024, "Sequential validation of treatment heterogeneity"). The
    yardstick is each row's cross-fitted doubly robust score, so like
    :class:`AverageTreatmentEffect` it needs no confounding beyond ``X``.

    Parameters
    ----------
    learner : estimator or array-like
        A meta-learner, or a ``Pipeline`` or search that ends in one. It is cloned,
        whether fitted or not. A ``FrozenEstimator``, or an array of priorities, is
        judged as it is on all rows, and must not have been made from their outcomes.
        Higher priorities are treated first. With several arms, an array has one column
        for all of them, or one for each but the control.
    X, y, treatment, groups, sample_weight
        As in the learner's ``fit``, whose ``control``, ``treatment_column`` and
        ``outcome_column`` apply. With an array, the control is the lowest number.
    outcome_model : estimator, default=None
        The yardstick's outcome model; None is a default. It sees ``X`` before the
        preprocessing of a ``Pipeline``.
    treatment_model : estimator, float, str or dict, default=None
        The yardstick's propensity model, or a known probability. None is the learner's
        known probability if it has one, and else a default.
    cost : float, default=0.0
        The cost of treating a row, in units of the outcome, for ``policy_gain``.
    n_folds : int, default=5
        The number of folds, for the yardstick too. They keep ``groups`` whole.
    n_jobs : int, default=None
        The number of fits that run at once.
    random_state : int, RandomState or Generator, default=None
        Fixes the folds, and seeds every model whose ``random_state`` is None.

    Returns
    -------
    EffectReport

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import TLearner, evaluate_effects
    >>> rng = np.random.default_rng(0)
    >>> X, d = rng.normal(size=(8000, 2)), rng.integers(2, size=8000)
    >>> y = d * 2 * X[:, 0] + rng.normal(size=8000)
    >>> report = evaluate_effects(
    ...     TLearner(Ridge()), X, y, treatment=d,
    ...     outcome_model=Ridge(), treatment_model=0.5, random_state=0,
    ... )
    >>> print(report.summary().loc["calibration", "estimate"].round(1))
    1.0
    """
    check_arguments(learner, cost, n_folds)
    check_run_options(n_jobs, random_state, 0)
    seed = _seed(random_state)
    given = {
        "y": y,
        "treatment": treatment,
        "groups": groups,
        "sample_weight": sample_weight,
    }
    given = {name: values for name, values in given.items() if values is not None}
    with recording(doubts := list[str]()):
        data, arms = read_rows(learner, X, given)
    n_rows, n_effects = data.n_rows, len(arms) - 1
    is_frozen = isinstance(learner, FrozenEstimator)
    is_fixed = is_frozen or not is_estimator(learner)
    if is_fixed:
        fixed = learner.predict(X) if is_frozen else learner
        priorities = as_priorities(fixed, n_rows, n_effects)
        with recording(doubts):
            check_rows("the priorities", fixed, n_rows, data.index)
    if treatment_model is None:
        treatment_model = known_probability(learner, data)
    yardstick = AverageTreatmentEffect(
        outcome_model,
        treatment_model,
        control=arms[0],
        n_folds=n_folds,
        keep_models=False,
        n_jobs=n_jobs,
        random_state=seed,
    ).fit(data.X, **data.variables)
    if is_fixed:
        parts = np.zeros(n_rows, dtype=int)
        how = f"The predictions were taken as given, and judged on all {n_rows:,} rows."
    else:
        parts = yardstick.folds_[0] - 1
        given = {name: as_variable(name, given[name], n_rows) for name in given}
        priorities = _in_sequence(learner, X, given, parts, n_effects, seed, n_jobs)
        how = (
            f"{(parts >= 0).sum():,} of {n_rows:,} rows were ranked, each within its "
            "fold by a clone trained on the folds before it. The average uses all rows."
        )
    scored = _score(yardstick, data, priorities, parts)
    for arm in scored.values():
        # An array may be in any unit, but a learner's effects are in that of y.
        _level(arm, _NEGLIGIBLE * arm.scores.std() * is_estimator(learner))
    return make_report(scored, float(cost), [how, *doubts, *yardstick.warnings_])


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng(random_state).integers(2**31 - 1))


def _in_sequence(
    learner: Any,
    X: Any,
    given: Mapping[str, np.ndarray],
    parts: np.ndarray,
    n_effects: int,
    seed: int,
    n_jobs: int | None,
) -> np.ndarray:
    """Predict each part's effects with a clone that is trained on the parts before."""
    numbers = range(parts.max() + 1)
    tests = [np.flatnonzero(parts == number) for number in numbers]
    X = containers.as_table(X)
    with warnings.catch_warnings():
        # The test is valid however poor a clone is, and the yardstick judges the data.
        warnings.simplefilter("ignore", CrossFitWarning)
        predictions = Parallel(n_jobs)(
            delayed(fit_and_predict)(
                learner, X, given, np.flatnonzero(parts < number), tests[number], seed
            )
            for number in numbers
        )
    priorities = np.zeros((len(parts), n_effects))
    for rows, values in zip(tests, predictions, strict=True):
        priorities[rows] = as_priorities(values, len(rows), n_effects)
    return priorities


def _level(arm: Scored, noise: float) -> None:
    """Tie predictions that differ only by rounding, as a linear S-learner's do."""
    for rows in arm.each_part():
        own = arm.priorities[rows]
        if np.ptp(own) <= max(noise, 1e-13 * abs(own[0])):
            arm.priorities[rows] = own[0]


def _score(
    yardstick: AverageTreatmentEffect,
    data: Dataset,
    priorities: np.ndarray,
    parts: np.ndarray,
) -> dict[Hashable, Scored]:
    weights = data.variables.get("sample_weight", np.ones(data.n_rows))
    clusters = pd.factorize(data.variables.get("groups", np.arange(data.n_rows)))[0]
    # A row's influence on the average is its share of the weight, times how far its
    # doubly robust score is from that average.
    result, shares = yardstick.result_, np.where(weights, weights, 1) / weights.sum()
    scores = result.estimate.to_numpy() + result.influence[0] / shares[:, None]
    classes = yardstick._coding.classes
    if classes and not isinstance(classes[0], str):
        scores *= classes[1] - classes[0]  # from a probability to the units of y
    return {
        name: Scored(priorities[:, arm], scores[:, arm], weights, parts, clusters)
        for arm, name in enumerate(result.estimate.index)
    }
