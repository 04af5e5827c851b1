"""Telling a reader what a fitted estimator did."""

from collections.abc import Mapping
from typing import Any

from .._data.coding import Coding
from .._display.report import Report, Section
from .._engine.results.about import About
from .._messages import counted, listing

_ROLES = {
    "y": "Outcome",
    "treatment": "Treatment",
    "instrument": "Instrument",
    "sample_weight": "Weights",
}


def report(self: Any) -> Report:
    """Tell what was estimated, from what, and how well.

    The report has the estimand, your names for the variables, the rows and clusters,
    the rows clipped, the estimates, the quality of the nuisances and every warning.

    Returns
    -------
    object
        Print it, or let a notebook show it.
    """
    return Report([_section(type(self).__name__, self)])


def report_all(self: Mapping[Any, Any]) -> Report:
    """Tell what each method estimated, from what, and how well.

    Returns
    -------
    object
        Print it, or let a notebook show it. Printing the result itself does the same.
    """
    return Report(
        [_section(f"{name}: {type(own).__name__}", own) for name, own in self.items()]
    )


def _section(title: str, estimator: Any) -> Section:
    about = estimator._fitted_state()["about"]
    quality, tables = estimator.nuisance_scores_, {}
    if about:
        quality.insert(0, "learner", quality.index.map(about["learners"]))
    if hasattr(estimator, "estimate_") and estimator._estimate_names() is not None:
        table = estimator.summary().dropna(axis=1, how="all").rename_axis(columns=None)
        if not table.empty:
            tables["Estimates" + ", with 95% intervals" * ("ci_low" in table)] = table
    tables["Nuisances, rated out of fold"] = quality
    return Section(title, _facts(estimator), tables, estimator.warnings_)


def _facts(estimator: Any) -> dict[str, str]:
    about, coding, plan = estimator._state["about"], estimator._coding, estimator.plan_
    n_rows = estimator.folds_.shape[1]
    facts = {
        "Note": "An earlier release fitted this, and kept neither names nor warnings. "
        "Fit again for a full report.",
        "Rows": f"{n_rows:,}",
    }
    if about:
        facts = _variables(about, coding) | {"Rows": _rows(n_rows, about)}
    facts |= coding.details.get("facts", {})
    if hasattr(estimator, "n_clipped_"):
        facts["Clipped"] = counted(estimator.n_clipped_, "row")
    if coding.trim:
        facts["Trimmed"] = (
            f"{counted(estimator.n_trimmed_, 'row')} with a propensity below "
            f"{coding.trim:g}. The estimate is for the other rows only."
        )
    if "first_stage_f" in estimator._state["kept"]:
        facts["First stage"] = f"F = {estimator.first_stage_f_:,.1f}"
    facts["Schedule"] = (
        f"{plan.n_folds} folds, {plan._layout.graph.fold_allocation} allocation, "
        + counted(estimator.n_repeats_done_, "repetition")
        + f"; {len(estimator.failures_)} failed" * bool(estimator.failures_)
    )
    return facts


def _variables(about: About, coding: Coding) -> dict[str, str]:
    facts = {"Estimand": about["estimand"]} | {
        role: ", ".join(map(str, about["variables"][variable])) or variable
        for variable, role in _ROLES.items()
        if variable in about["variables"]
    }
    if coding.classes and "Outcome" in facts:
        facts["Outcome"] += f" (the probability of {listing(coding.classes[1:])})"
    for variable in coding.exposures.keys() & about["variables"].keys():
        exposure, kind = coding.exposures[variable], "a dose"
        if exposure.arms is not None:
            kind = f"{listing(exposure.arms[1:])} against {listing(exposure.arms[:1])}"
        known = ", with known probabilities" * exposure.is_known
        facts[_ROLES[variable]] += f" ({kind}{known})"
    return facts


def _rows(n_rows: int, about: About) -> str:
    text = f"{n_rows:,}"
    if about["n_clusters"]:
        names = ", ".join(map(str, about["variables"]["groups"]))
        text += f" in {counted(about['n_clusters'], 'cluster')}"
        text += f" ({names})" if names else ""
    if about["n_missing"]:
        text += f"; {about['n_missing']:,} with a missing outcome"
    return text
