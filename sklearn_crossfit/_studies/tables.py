"""From the outcomes of a study to its tables."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from .._engine.workers.notices import without_figures
from .._inference.pooling import interval
from .grids import Cell, Labels, Scenario
from .study import MEASURES, Study
from .trial import Outcome
from .truth import Row, WrongTruth, true_values

Outcomes = dict[
    tuple[int, int], dict[int, Outcome]
]  # by scenario and data set; by cell

_COLUMNS = ["truth", "estimate", "stderr", "ci_low", "ci_high", "rmse"]
_COLUMNS += ["error", "n_warnings", "seconds"]
_TAKEN = {"dataset", "method", "parameter", "n_done", "n_failed", *_COLUMNS, *MEASURES}


def make_study(
    scenarios: list[Scenario], cells: list[Cell], outcomes: Outcomes, level: float
) -> Study:
    fields = ["scenario", "dataset", "cell", *Row._fields, *_COLUMNS[-3:]]
    flat = pd.DataFrame(_records(cells, outcomes), columns=fields)
    flat["ci_low"], flat["ci_high"] = interval(flat["estimate"], flat["stderr"], level)
    drawn = _columns([s.labels for s in scenarios], "scenario_", _TAKEN)
    tuned = _columns([cell.labels for cell in cells], "param_", {*_TAKEN, *drawn})
    tuned = {"method": _column([cell.method for cell in cells]), **tuned}
    measured = [
        c for c in _COLUMNS if c != "rmse" or any(own.predicts for own in cells)
    ]
    runs = pd.DataFrame(
        {name: _taken(column, flat["scenario"]) for name, column in drawn.items()}
        | {"dataset": flat["dataset"]}
        | {name: _taken(column, flat["cell"]) for name, column in tuned.items()}
        | {name: flat[name] for name in ["parameter", *measured]}
    )
    return Study(runs, _warnings(cells, outcomes), level, list(drawn), list(tuned))


def _records(cells: list[Cell], outcomes: Outcomes) -> Iterator[tuple[object, ...]]:
    """A failure gets the parameters that its cell or its method has elsewhere."""
    names: dict[Hashable, list[Hashable]] = {}
    for (scenario, _), own in outcomes.items():
        for i, outcome in own.items():
            for key in ((scenario, i), (scenario, cells[i].method, None)):
                if len(outcome.rows) > len(names.get(key, ())):
                    names[key] = [row.parameter for row in outcome.rows]
    for (scenario, number), own in sorted(outcomes.items()):
        for i, outcome in sorted(own.items()):
            rows = outcome.rows or _failed_rows(
                cells[i],
                outcome,
                names.get((scenario, i))
                or names.get((scenario, cells[i].method, None), [None]),
            )
            rest = outcome.error, len(outcome.warnings), outcome.seconds
            yield from ((scenario, number, i, *row, *rest) for row in rows)


def _failed_rows(cell: Cell, outcome: Outcome, names: list[Hashable]) -> list[Row]:
    try:
        values = true_values(cell, outcome.truth, names)
    except WrongTruth:
        values = [np.nan] * len(names)
    return list(map(Row, names, values))


def _columns(
    labels: list[Labels], prefix: str, taken: set[str]
) -> dict[str, pd.Series]:
    return {
        prefix + key if key in taken else key: _column([own[key] for own in labels])
        for key in labels[0]
    }


def _column(values: Sequence[Hashable]) -> pd.Series:
    # Left to itself, pandas would turn 3 and None into 3.0 and NaN.
    return pd.Series(values, dtype=object if None in values else None)


def _taken(column: pd.Series, positions: pd.Series) -> pd.Series:
    return column.take(positions).reset_index(drop=True)


def _warnings(cells: list[Cell], outcomes: Outcomes) -> pd.DataFrame:
    first: dict[tuple[Hashable, str], str] = {}
    counts: Counter[tuple[Hashable, str]] = Counter()
    for _, own in sorted(outcomes.items()):
        for i, outcome in sorted(own.items()):
            for text in outcome.warnings:
                kind = cells[i].name, without_figures(text)
                first.setdefault(kind, text)
                counts[kind] += 1
    records = [(kind[0], count, first[kind]) for kind, count in counts.most_common()]
    return pd.DataFrame(records, columns=["method", "count", "text"])
