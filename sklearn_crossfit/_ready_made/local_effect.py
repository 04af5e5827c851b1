"""The average effect on those whom a binary instrument moves."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._batch.declaration import Coding
from .._data.dataset import Dataset
from .._data.rows import Rows
from .._data.variables import level_codes
from .._estimators.docstrings import documented
from .._execution.jobs import Job
from .._inference.linear_score import LinearScore
from .._messages import listing
from .._results.repetition import Evidence
from .._spec.method import Method
from .._spec.nuisance import Nuisance
from .._spec.settings import Aggregator
from .._spec.signatures import as_call
from . import diagnostics
from .base import whose
from .effect_estimator import EffectEstimator
from .formulas import against_control, as_columns, doubly_robust, per_arm
from .propensities import UsesPropensity


def on_both_sides(uptake: np.ndarray, certain: list[int | None]) -> np.ndarray:
    """Complete the uptake with `certain`: the treatment that all on a side take."""
    modelled = iter(as_columns(uptake).T)
    return np.column_stack(
        [next(modelled) if t is None else np.full(len(uptake), t) for t in certain]
    )


def late_score(
    y: np.ndarray,
    treatment: np.ndarray,
    instrument: np.ndarray,
    outcome: np.ndarray,
    uptake: np.ndarray,
    propensity: np.ndarray,
    certain: list[int | None],
    clip: float,
) -> LinearScore:
    """The instrument's effect on the outcome, over its effect on the treatment."""
    chances = per_arm(propensity, clip)
    on_treatment = against_control(
        doubly_robust(treatment, instrument, on_both_sides(uptake, certain), chances)
    )
    on_outcome = against_control(doubly_robust(y, instrument, outcome, chances))
    return LinearScore(-on_treatment, on_outcome)


@documented
class LocalAverageTreatmentEffect(UsesPropensity, EffectEstimator):
    """The effect of a binary treatment on those who comply with a binary instrument.

    Given ``X`` the instrument must be as good as random, act only through the
    treatment, and move nobody the opposite way. If all rows on one side of the
    instrument take the same treatment, no model is fitted for that side. A
    first-stage F below 10 warns.

    Parameters
    ----------
    %(outcome_model)s
    treatment_model : classifier, default=None
        Predicts the treatment on each side of the instrument; None is a default.
    instrument_model : classifier, float, str or dict, default=None
        Predicts the instrument; None is a default. Or the known probability of its
        higher value: a number or a column's name, or a dict from each value to either.
    %(treatment)s
    %(instrument_column)s
    %(clip)s
    %(folds)s
    %(eval_folds)s
    %(aggregate_repeats)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float
        The effect on compliers.
    %(inference_attributes)s
    %(arms_)s
    %(n_clipped_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> from sklearn_crossfit import LocalAverageTreatmentEffect
    >>> rng = np.random.default_rng(0)
    >>> X, keen = rng.normal(size=(20000, 3)), rng.normal(size=20000)
    >>> offered = rng.random(20000) < 0.5
    >>> took_part = offered & (keen > -1)
    >>> y = 2 * took_part + keen + X[:, 0]
    >>> model = LocalAverageTreatmentEffect(
    ...     Ridge(), LogisticRegression(), instrument_model=0.5, random_state=0
    ... )
    >>> round(model.fit(X, y, treatment=took_part, instrument=offered).estimate_, 1)
    2.0
    """

    _exposures: Mapping[str, str | None] = {
        "treatment": None,
        "instrument": "propensity",
    }
    _assigned = "instrument"

    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        instrument_model: Any = None,
        *,
        treatment_column: Any = None,
        instrument_column: Any = None,
        control: Any = None,
        clip: float = 0.01,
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
        self.outcome_model = outcome_model
        self.treatment_model = treatment_model
        self.instrument_model = instrument_model
        self.treatment_column = treatment_column
        self.instrument_column = instrument_column
        self.control = control
        self.clip = clip
        self.n_folds = n_folds
        self.n_repeats = n_repeats
        self.cv = cv
        self.eval_folds = eval_folds
        self.fold_allocation = fold_allocation
        self.aggregate_repeats = aggregate_repeats
        self.max_fail = max_fail
        self.keep_models = keep_models
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _declare(self, coding: Coding | None) -> tuple[Any, Any]:
        certain = coding["certain"] if coding else [None, None]
        nuisances = {
            "outcome": self._outcome(by="instrument"),
            **self._propensity("instrument"),
        }
        if None in certain:
            sides: Any = (
                {"rows": "has_choice"}
                if any(t is not None for t in certain)
                else {"by": "instrument"}
            )
            learner = self._classifier("treatment")
            nuisances["uptake"] = Nuisance(learner, response="treatment", **sides)
        return partial(late_score, certain=certain, clip=self.clip), nuisances

    def _learn_coding(self, data: Dataset) -> Coding:
        coding = super()._learn_coding(data)
        coded = {}
        for name in self._exposures:
            arms = coding[name]["arms"]
            if len(arms) != 2:
                raise ValueError(
                    f"LocalAverageTreatmentEffect needs a binary {name}; got the "
                    f"levels {listing(arms)}. Merge levels, or use PartiallyLinearIV."
                )
            coded[name] = level_codes(name, data.variables[name], arms)
        weights = data.variables.get("sample_weight", np.ones(data.n_rows))
        taken = [
            np.unique(coded["treatment"][(coded["instrument"] == side) & (weights > 0)])
            for side in (0, 1)
        ]
        return coding | {"certain": [int(t[0]) if len(t) == 1 else None for t in taken]}

    def _encode(self, data: Dataset, coding: Coding) -> Dataset:
        data, certain = super()._encode(data, coding), coding["certain"]
        if None not in certain:
            return data.with_variables(uptake=np.empty((data.n_rows, 0)))
        if "instrument" not in data.variables:
            return data
        return data.with_variables(
            has_choice=data.variables["instrument"] == certain.index(None)
        )

    def _absence(self, absent: list[str], action: str) -> str:
        given = ["instrument" if name == "has_choice" else name for name in absent]
        return super()._absence(given, action)

    def _inspect(self, evidence: Evidence, coding: Coding) -> dict[str, Any]:
        found, data = super()._inspect(evidence, coding), evidence.data
        rows = Rows(data, np.arange(data.n_rows), evidence.oof)
        uptake = on_both_sides(rows["uptake"], coding["certain"])
        given_X = (uptake * per_arm(rows["propensity"])).sum(axis=1)
        found["treatment"] = diagnostics.predictability(
            replace(evidence, oof={"mean": given_X}), "treatment", "mean", 2
        )
        score = as_call(self._declare(coding)[0], "The target")
        first_stage = -score(rows).a[:, 0]
        return found | {
            "f": diagnostics.robust_f(data, -np.ones(data.n_rows), first_stage)
        }

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        super()._store(job, method, coding)
        findings = [summary.findings for summary in job.finished]
        if findings:
            first = findings[0]["treatment"]
            diagnostics.warn_if_predictable("treatment", whose(job), first)
            diagnostics.warn_if_weak(whose(job), [found["f"] for found in findings])
