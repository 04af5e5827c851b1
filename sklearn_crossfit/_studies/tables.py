"""From the outcomes of a study to its tables."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from .._engine.workers.notices import without_figures
from .grids import Labels, Scenario, Variant
from .outcomes import Mismatch, Outcome, Row, true_values
from .study import MEASURES, Study

# By scenario and data set, and then by variant.
Outcomes = dict[tuple[int, int], dict[int, Outcome]]

_COLUMNS = ["truth", "estimate", "stderr", "ci_low", "ci_high", "rmse"]
_COLUMNS += ["error", "n_warnings", "seconds"]
_TAKEN = {"dataset", "method", "parameter", "n_done", "n_failed", *_COLUMNS, *MEASURES}


def make_study(
    scenarios: list[Scenario], variants: list[Variant], outcomes: Outcomes, level: float
) -> Study:
    fields = ["scenario", "dataset", "variant", *Row._fields, *_COLUMNS[-3:]]
    flat = pd.DataFrame(_records(variants, outcomes), columns=fields)
    drawn = _columns([s.labels for s in scenarios], "scenario_", _TAKEN)
    tuned = _columns(
        [variant.labels for variant in variants], "param_", {*_TAKEN, *drawn}
    )
    tuned = {"method": _column([variant.method for variant in variants]), **tuned}
    predicts = any(own.predicts for own in variants) or flat["rmse"].notna().any()
    measured = [name for name in _COLUMNS if name != "rmse" or predicts]
    runs = pd.DataFrame(
        {name: _repeated(column, flat["scenario"]) for name, column in drawn.items()}
        | {"dataset": flat["dataset"]}
        | {name: _repeated(column, flat["variant"]) for name, column in tuned.items()}
        | {name: flat[name] for name in ["parameter", *measured]}
    )
    return Study(runs, _warnings(variants, outcomes), level, list(drawn), list(tuned))


def _records(
    variants: list[Variant], outcomes: Outcomes
) -> Iterator[tuple[object, ...]]:
    """A failure gets the parameters that its variant or its method has elsewhere."""
    names: dict[Hashable, list[Hashable]] = {}
    for (scenario, _), own in outcomes.items():
        for i, outcome in own.items():
            for key in ((scenario, i), (scenario, variants[i].method, None)):
                if len(outcome.rows) > len(names.get(key, ())):
                    names[key] = [row.parameter for row in outcome.rows]
    for (scenario, number), own in sorted(outcomes.items()):
        for i, outcome in sorted(own.items()):
            rows = outcome.rows or _failed_rows(
                variants[i],
                outcome,
                names.get((scenario, i))
                or names.get((scenario, variants[i].method, None), [None]),
            )
            rest = len(outcome.warnings), outcome.seconds
            for row in rows:
                yield scenario, number, i, *row, outcome.error or row.error, *rest


def _failed_rows(
    variant: Variant, outcome: Outcome, names: list[Hashable]
) -> list[Row]:
    try:
        values = true_values(variant.method, outcome.truth, names)
    except Mismatch:
        values = [np.nan] * len(names)
    return list(map(Row, names, values))


def _columns(
    labels: list[Labels], prefix: str, taken: set[str]
) -> dict[str, pd.Series]:
    """A function has no labels, and gets None in each column."""
    return {
        prefix + key if key in taken else key: _column([own.get(key) for own in labels])
        for key in max(labels, key=len)
    }


def _column(values: Sequence[Hashable]) -> pd.Series:
    # Left to itself, pandas would turn 3 and None into 3.0 and NaN.
    return pd.Series(values, dtype=object if None in values else None)


def _repeated(column: pd.Series, positions: pd.Series) -> pd.Series:
    return column.take(positions).reset_index(drop=True)


def _warnings(variants: list[Variant], outcomes: Outcomes) -> pd.DataFrame:
    first: dict[tuple[Hashable, str], str] = {}
    counts: Counter[tuple[Hashable, str]] = Counter()
    for _, own in sorted(outcomes.items()):
        for i, outcome in sorted(own.items()):
            for text in outcome.warnings:
                kind = variants[i].name, without_figures(text)
                first.setdefault(kind, text)
                counts[kind] += 1
    records = [(kind[0], count, first[kind]) for kind, count in counts.most_common()]
    return pd.DataFrame(records, columns=["method", "count", "text"])
