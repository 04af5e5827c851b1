"""From estimators and data to jobs, and from finished jobs back to estimators."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from .._data.containers import column_labels
from .._data.dataset import Dataset, training_data
from .._engine.batch.batch import on_behalf_of
from .._engine.batch.data_checks import check_all_used
from .._engine.batch.sharing import unify_variables
from .._engine.execution.jobs import Failure, Harvest, Job
from .._engine.results.evidence import Check
from .._engine.results.repetition import Repetition, summarise
from .._engine.results.state import fitted_attributes, is_analysis
from .._engine.schedule.folds import function_variables
from .._engine.schedule.graph import build_graph
from .._engine.spec.method import check_coverage, check_variable_names
from .._messages import counted, recording, warn
from .checks.calibration import calibration
from .checks.features import groups_among_features, outcome_among_features

if TYPE_CHECKING:
    from .base import BaseCrossFit


def read_jobs(
    estimators: Mapping[Any, "BaseCrossFit"],
    X: Any,
    given: Mapping[str, Any],
    cv: Any = None,
    keep_rows: bool = False,
) -> list[Job]:
    """Read the data as each estimator sees it. `fit` has one, named None."""
    given = {name: values for name, values in given.items() if values is not None}
    datasets: dict[str, tuple[Dataset, list[str]]] = {}
    jobs, used = [], function_variables(cv)
    for name, estimator in estimators.items():
        warned: list[str] = []
        with on_behalf_of(name, warned):
            settings, columns = estimator._settings(), estimator._variable_columns()
            for_cv = function_variables(settings.cv) | function_variables(cv)
            own = {k: v for k, v in given.items() if k in for_cv or estimator._takes(k)}
            gaps = estimator._accepts_missing_y
            key = repr((columns, list(own), gaps))
            if key not in datasets:
                with recording(about_data := list[str]()):
                    datasets[key] = training_data(X, own, columns, gaps), about_data
            warned += datasets[key][1]
            coding = estimator._read(datasets[key][0])
            data = estimator._encode(datasets[key][0], coding)
            method = estimator._method(coding, settings)
            check_variable_names(method, data.variables)
            asked = method.variable_names() | for_cv
            check_all_used(columns, asked)
            used |= asked - (given.keys() - own.keys())
            graph = build_graph(method, column_labels(data.X) is not None)
            checks = estimator._checks(coding)
            summary = partial(_summarise, checks=checks, keep_rows=keep_rows)
            jobs.append(Job(name, method, graph, data, coding, summary, warned=warned))
    check_all_used(given, used)
    for job in jobs:
        with on_behalf_of(job.name, job.warned):
            check_coverage(job.method, job.data.variables)
    unify_variables(jobs)
    return jobs


def _summarise(
    job: Job, harvest: Harvest, checks: Sequence[Check], keep_rows: bool
) -> Repetition:
    if job.coding.exposures or job.method.settings.mode == "estimate":
        checks = [*checks, partial(calibration, job)]
    return summarise(job, harvest, checks, keep_rows)


def raise_if_failed(job: Job) -> None:
    if job.first_error is None:
        return
    if job.method.settings.max_fail is None:
        raise job.first_error
    if not job.finished:
        job.first_error.add_note(
            f"No repetition finished: {len(job.failures)} failed, and the fit "
            f"stopped because {job.stop_reason}."
        )
        raise job.first_error


def store(jobs: list[Job], estimators: Mapping[Any, "BaseCrossFit"]) -> None:
    """Make the estimators fitted, and only then warn: a filter may raise."""
    for job in jobs:
        estimator = estimators[job.name]
        attributes = _attributes(job, estimator._estimand(job.coding))
        if is_analysis(job, attributes):
            _doubt_features(job)
        if job.stop_reason:
            who = "The fit" if job.name is None else f"Method {job.name!r}"
            job.warnings.append(
                f"{who} stopped with {len(job.finished)} of "
                f"{counted(job.n_repeats, 'repetition')} done, because "
                f"{job.stop_reason}; see failures_. The first was in "
                f"{job.describe(job.failures[0]['nuisance'])}: "
                f"{job.failures[0]['error']}"
            )
        for name in [n for n in vars(estimator) if n.endswith("_") and n[0] != "_"]:
            delattr(estimator, name)
        estimator.__dict__.update(attributes, warnings_=job.warned + job.warnings)
    for text in dict.fromkeys(text for job in jobs for text in job.warnings):
        warn(text)


def _doubt_features(job: Job) -> None:
    if text := outcome_among_features(job):
        # One warning, where a standard error of zero is the same fault's symptom.
        symptoms = [w for w in job.warnings if "Is the outcome constant" in w]
        job.warnings = [w for w in job.warnings if w not in symptoms]
        job.warnings.insert(0, " ".join([text, *symptoms]))
    if text := groups_among_features(job):
        job.warnings.insert(0, text)


def _attributes(job: Job, estimand: str) -> dict[str, Any]:
    try:
        return fitted_attributes(job, estimand)
    except Exception as error:
        # Combining the repetitions runs the user's aggregator, which may fail too.
        if job.name is None or isinstance(error, Warning):
            raise
        text = f"{type(error).__name__}: {error}"
        job.failures.append(
            Failure(
                repeat=None, nuisance=None, train_folds=None, n_rows=None, error=text
            )
        )
        job.finished, job.stop_reason = [], "its repetitions could not be combined"
        return fitted_attributes(job, estimand)
