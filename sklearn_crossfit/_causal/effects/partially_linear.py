"""The partially linear model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._data.dataset import Dataset
from ..._engine.spec.method import Method
from ..._inference.aggregation import Aggregator
from ..._inference.estimates import Estimates
from ..._inference.linear_score import LinearScore
from ..._parameters import documented, keep_parameters
from .. import nuisances, reading
from ..base import Repetition
from ..coding import Coding
from ..fixed_effects import demeaning, interactions, unit_means
from ..fixed_effects import within as fixed_effects
from ..formulas import dose_residuals, residual_score
from ..overlap.variation import treatment_varies
from ..propensities import is_known
from ..sensitivity.bounds import Moment
from ..sensitivity.methods import WithSensitivity
from ..sensitivity.riesz import partially_linear_moments


def partialling_out(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    treatment_mean: np.ndarray,
    treatment_twin: np.ndarray | None,
    n_arms: int | None,
) -> LinearScore:
    residuals = twin = dose_residuals(treatment, treatment_mean, n_arms)
    if treatment_twin is not None:
        twin = dose_residuals(treatment, treatment_twin, n_arms)
    return residual_score(y - outcome, twin, residuals)


@documented
class PartiallyLinear(WithSensitivity):
    """The coefficient of a treatment in ``y = theta * treatment + g(X) + noise``.

    It regresses the outcome's residuals on the treatment's (Robinson 1988). If the
    effect varies, this is an average that favours rows whose treatment X predicts
    least.

    A numeric treatment is a dose, and ``theta`` the effect of one unit. With two
    values, with text or categories, or with a classifier as ``treatment_model``, it
    consists of arms, each compared with the control. Several columns are several
    treatments. Several columns of ``y`` are several outcomes, and parameters are then
    named (outcome, effect).

    With separate windows the treatment is modelled twice, the second time on the
    outcome model's window, under the name ``treatment_twin``. That keeps the models'
    errors from shrinking the coefficient.

    For a panel, ``fixed_effects`` gives each unit, or each period, a level of its own.

    Parameters
    ----------
    %(outcome_model)s
    treatment_model : estimator, float, str or dict, default=None
        Predicts the treatment; None is a default. For arms it may be the known
        probability: a number or a column's name, or a dict from each arm to either.
    outcome_column : str, int or list, default=None
        The columns of ``X`` that hold the outcome, unless it is passed to ``fit``.
    treatment_column : str, int or list, default=None
        The columns of ``X`` that hold the treatment, unless it is passed to ``fit``.
    control : scalar, default=None
        The reference arm. None is the lowest number, or False; text arms need one.
    fixed_effects : str, int or list, default=None
        Columns of ``X`` whose levels are absorbed, such as the unit and the period.
        They are no features. The models then learn demeaned values, from the features
        and their unit means, which are appended to ``X``. Pass the unit as ``groups``
        too, unless its errors are independent over time.
    %(folds)s
    %(eval_folds)s
    %(aggregate_repeats)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float or Series
        The coefficient, or one for each treatment or arm.
    %(inference_attributes)s
    %(arms_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import PartiallyLinear
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> d = X[:, 0] + rng.normal(size=2000)
    >>> y = 2 * d + X[:, 0] + rng.normal(size=2000)
    >>> model = PartiallyLinear(Ridge(), Ridge(), random_state=0).fit(X, y, treatment=d)
    >>> round(model.estimate_, 1), round(model.stderr_, 2)
    (2.0, 0.02)
    """

    _exposures: Mapping[str, str | None] = {"treatment": "treatment_mean"}
    _has_arms = staticmethod(reading.unless_a_dose)
    _takes_several_outcomes = True

    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        *,
        outcome_column: Any = None,
        treatment_column: Any = None,
        control: Any = None,
        fixed_effects: Any = None,
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        eval_folds: int | None = None,
        fold_allocation: str = "overlap",
        aggregate_repeats: Aggregator = "median",
        max_fail: int | None = None,
        keep_models: bool = True,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        keep_parameters(locals())

    _fixed_effects: dict[str, Any] | None = None

    def specify(self, data: Dataset | None) -> Method:
        coding, model = self._learn_coding(data), self.treatment_model
        models = {"y": self.outcome_model, "treatment": model}
        as_classes = [name for name in models if reading.classifies(models[name])]
        effects = demeaning.read_effects(data, coding, self.fixed_effects, as_classes)
        if effects and data:
            if effects["means"]:
                unit_means.check_models(*models.values())
            coding = replace(coding, has_features=effects["has_features"])
            self._fixed_effects, self._stored_coding = effects, coding.to_stored()
        learnt = coding
        if effects and not reading.classifies(model):
            learnt = fixed_effects.as_doses(coding)
        graph = {
            "outcome": nuisances.outcome(self.outcome_model, learnt),
            **nuisances.mean_of("treatment", model, learnt),
        }
        absent: dict[str, Any] = {"treatment_twin": None}
        if shared := self._twin_window():
            (twin,) = nuisances.mean_of("treatment", model, learnt, **shared).values()
            graph["treatment_twin"], absent = twin, {}
        if effects:
            return fixed_effects.within_method(graph, coding, effects, absent)
        return Method(
            partial(partialling_out, n_arms=coding.treatment.n_arms, **absent),
            graph,
            checks=[partial(treatment_varies, coding=coding)],
            parameters=coding.parameter_names,
        )

    def prepare(self, data: Dataset) -> Dataset:
        data, effects = super().prepare(data), self._fixed_effects
        return demeaning.demeaned(data, self._coding, effects) if effects else data

    def conclude(self, data: Dataset, measures: Mapping[str, list[Any]]) -> None:
        super().conclude(data, measures)
        if repeats := measures.get("with_levels"):
            self._predictions = {n: [own[n] for own in repeats] for n in repeats[0]}

    def describe(self) -> dict[str, str]:
        effects = self._fixed_effects
        return super().describe() | (effects["facts"] if effects else {})

    def effects_by(self, labels: Any) -> Estimates:
        separate: Estimates = super().effects_by(labels)
        if not self._fixed_effects:
            return separate
        basis = interactions.subgroup_basis(labels, self.folds_.shape[1])
        return interactions.together(self, basis, separate)

    def project(self, basis: Any, intercept: bool = True) -> Estimates:
        separate: Estimates = super().project(basis, intercept)
        if not self._fixed_effects:
            return separate
        columns = interactions.projection_basis(basis, intercept)
        return interactions.together(self, columns, separate)

    def _twin_window(self) -> dict[str, Any]:
        """With separate windows, the treatment model's squared error would shrink the
        coefficient. A twin on the outcome's window cancels it (Newey and Robins 2018).
        """
        model = self.treatment_model
        if self.fold_allocation == "overlap" or is_known(model):
            return {}
        return nuisances.on_window_of("outcome", self.outcome_model, model)

    def _estimand(self) -> str:
        return "the coefficient of the treatment in a partially linear model"

    def _weighing(self) -> tuple[Coding, list[Repetition]]:
        if self._fixed_effects:
            raise ValueError(
                "Balance is not available with fixed_effects, where the models predict "
                "deviations from each level's mean. Fit without them to use it."
            )
        return super()._weighing()

    def _moments(self) -> Iterable[tuple[Moment, Moment]]:
        estimates = np.asarray(self.repeat_estimates_).reshape(self.n_repeats_done_, -1)
        for own, theta in zip(self._repetitions(), estimates, strict=True):
            yield partially_linear_moments(own, self._coding, theta)
