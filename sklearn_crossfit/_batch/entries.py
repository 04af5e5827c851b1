"""Reading the data as each estimator sees it, and checking its names against that."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._data.containers import column_labels
from .._data.dataset import Dataset, training_data
from .._schedule.folds import function_variables
from .._spec.method import check_coverage, check_variable_names
from . import data_checks
from .declaration import Declaration, Entry, design_of
from .sharing import VariableStore


@contextmanager
def naming(name: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if name is not None:
            error.add_note(f"In method {name!r}.")
        raise


def read_entries(
    estimators: Mapping[Any, Declaration], X: Any, given: Mapping[str, Any], cv: Any
) -> list[Entry]:
    given = {name: values for name, values in given.items() if values is not None}
    datasets: dict[str, Dataset] = {}
    store, entries = VariableStore(), []
    used = function_variables(cv)
    for name, estimator in estimators.items():
        with naming(name):
            settings = estimator._settings()
            columns, own = estimator._variable_columns(), estimator._own_keywords(given)
            for_cv = function_variables(settings.cv) | function_variables(cv)
            own = {**own, **{key: given[key] for key in for_cv & given.keys()}}
            key = repr((columns, list(own)))
            if key not in datasets:
                datasets[key] = training_data(X, own, columns)
            coding = estimator._learn_coding(datasets[key])
            data = store.unify(estimator._encode(datasets[key], coding))
            method = estimator._method(coding, settings)
            check_variable_names(method, data.variables)
            asked = method.variable_names() | for_cv
            data_checks.check_all_used(columns, asked)
            used |= asked - (given.keys() - own.keys())
            design = design_of(method, column_labels(data.X) is not None)
            entries.append(Entry(name, estimator, method, coding, data, design))
    data_checks.check_all_used(given, used)
    for entry in entries:
        with naming(entry.name):
            check_coverage(entry.method, entry.data.variables)
    return entries
