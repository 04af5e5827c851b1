"""The same work done by a bare scikit-learn loop, other libraries and this package."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dml_rs
import doubleml
import econml.dml
import econml.dr
import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

from sklearn_crossfit import (
    AverageTreatmentEffect,
    DRLearner,
    PartiallyLinear,
    crossfit_multi,
)

N_FOLDS = 5


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    outcome_model: Any
    treatment_model: Any
    n_repeats: int = 1

    @property
    def models(self) -> tuple[Any, Any]:
        return self.outcome_model, self.treatment_model

    @property
    def schedule(self) -> dict[str, Any]:
        return {"n_folds": N_FOLDS, "n_repeats": self.n_repeats, "random_state": 0}


def _splits(problem: Problem, repeat: int) -> Any:
    return KFold(N_FOLDS, shuffle=True, random_state=repeat).split(problem.X)


def _fit_predict(model: Any, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> Any:
    fitted = clone(model).fit(X, y)
    if hasattr(fitted, "predict_proba"):
        return fitted.predict_proba(X_test)[:, 1]
    return fitted.predict(X_test)


def bare_loop(problem: Problem) -> float:
    """Partial out as a careful user would: X is sliced once for each fold."""
    X, y, d = problem.X, problem.y, problem.treatment
    estimates = []
    for repeat in range(problem.n_repeats):
        g, m = np.empty((2, len(y)))
        for train, test in _splits(problem, repeat):
            X_train, X_test = X[train], X[test]
            g[test] = _fit_predict(problem.outcome_model, X_train, y[train], X_test)
            m[test] = _fit_predict(problem.treatment_model, X_train, d[train], X_test)
        estimates.append((d - m) @ (y - g) / ((d - m) @ (d - m)))
    return float(np.median(estimates))


def bare_ate(problem: Problem) -> float:
    X, y, d = problem.X, problem.y, problem.treatment
    mu, m = np.empty((2, len(y))), np.empty(len(y))
    for train, test in _splits(problem, 0):
        X_train, X_test, y_train, d_train = X[train], X[test], y[train], d[train]
        m[test] = _fit_predict(problem.treatment_model, X_train, d_train, X_test)
        for arm in (0, 1):
            rows = d_train == arm
            mu[arm, test] = _fit_predict(
                problem.outcome_model, X_train[rows], y_train[rows], X_test
            )
    m = m.clip(0.01, 0.99)
    corrections = d * (y - mu[1]) / m - (1 - d) * (y - mu[0]) / (1 - m)
    return float(np.mean(mu[1] - mu[0] + corrections))


def ours(problem: Problem, kind: Any = PartiallyLinear, **options: Any) -> float:
    model = kind(*problem.models, **problem.schedule, **options)
    return float(model.fit(problem.X, problem.y, treatment=problem.treatment).estimate_)


def _doubleml(kind: Any, problem: Problem, n_jobs: int | None, **options: Any) -> float:
    data = doubleml.DoubleMLData.from_arrays(problem.X, problem.y, problem.treatment)
    model = kind(
        data, *problem.models, n_folds=N_FOLDS, n_rep=problem.n_repeats, **options
    )
    return float(model.fit(n_jobs_cv=n_jobs).coef[0])


def with_doubleml(problem: Problem, n_jobs: int | None = None) -> float:
    return _doubleml(doubleml.DoubleMLPLR, problem, n_jobs)


def ate_with_doubleml(problem: Problem) -> float:
    return _doubleml(doubleml.DoubleMLIRM, problem, None, score="ATE")


def with_dml_rs(
    problem: Problem, kind: Any = dml_rs.PLR, native: bool = False
) -> float:
    """With `native`, its own learners in Rust stand in for the linear ones."""
    models = list(map(_in_rust, problem.models)) if native else problem.models
    model = kind(*models, n_folds=N_FOLDS, n_rep=problem.n_repeats)
    return float(np.ravel(model.fit(problem.X, problem.y, problem.treatment).coef_)[0])


def _in_rust(model: Any) -> Any:
    if isinstance(model, Ridge):
        return dml_rs.Ols(ridge=model.alpha)
    assert isinstance(model, LogisticRegression)
    return dml_rs.LogisticRegression(C=model.C)


ate_with_dml_rs = partial(with_dml_rs, kind=dml_rs.IRM)


def with_econml(problem: Problem) -> float:
    model = econml.dml.LinearDML(
        model_y=problem.outcome_model,
        model_t=problem.treatment_model,
        discrete_treatment=is_classifier(problem.treatment_model),
        cv=N_FOLDS,
        mc_iters=problem.n_repeats if problem.n_repeats > 1 else None,
        random_state=0,
    )
    model.fit(problem.y, problem.treatment, W=problem.X)
    return float(np.ravel(model.intercept_)[0])


def three_estimands(problem: Problem) -> float:
    models, schedule = problem.models, problem.schedule
    methods = {
        "partially linear": PartiallyLinear(*models, **schedule),
        "ate": AverageTreatmentEffect(*models, **schedule),
        "att": AverageTreatmentEffect(*models, estimand="att", **schedule),
    }
    result = crossfit_multi(methods, problem.X, problem.y, treatment=problem.treatment)
    return float(result["ate"].estimate_)


def three_estimands_with_doubleml(problem: Problem) -> float:
    with_doubleml(problem)
    _doubleml(doubleml.DoubleMLIRM, problem, None, score="ATTE")
    return ate_with_doubleml(problem)


def dr_learner(problem: Problem, **options: Any) -> Any:
    learner = DRLearner(
        *problem.models, problem.outcome_model, random_state=0, **options
    )
    return learner.fit(problem.X, problem.y, treatment=problem.treatment).predict


def dr_learner_with_econml(problem: Problem) -> Any:
    learner = econml.dr.DRLearner(
        model_regression=problem.outcome_model,
        model_propensity=problem.treatment_model,
        model_final=problem.outcome_model,
        min_propensity=0.01,
        cv=N_FOLDS,
        random_state=0,
    )
    return learner.fit(problem.y, problem.treatment, X=problem.X).effect
