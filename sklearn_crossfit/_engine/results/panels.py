"""The fitted graph of a panel, and running it on new rows."""

from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import numpy as np

from ..._data import containers
from ..._data.dataset import Dataset
from ..._data.rows import Rows
from ..._data.variables import check_finite
from ..._inference.aggregation import combine
from ..execution.jobs import AttemptResults, Job
from ..spec.settings import Aggregator
from ..spec.signatures import Call
from ..training.prediction import ModelInterface, check_one_per_row, predict_rows

_CHUNK_ROWS = 2**16


class Panel(TypedDict):
    """Plain, because estimators pickle it."""

    steps: list[tuple[str, Any, dict[str, int]]]  # nuisance, model, feeding steps
    instances: dict[str, int]  # the step that stands for each instance


def fitted_panels(job: Job, results: AttemptResults) -> list[Panel]:
    return [_fitted_panel(job, results, chosen) for chosen in job.plan._steps.panels]


def _fitted_panel(job: Job, results: AttemptResults, chosen: tuple[int, ...]) -> Panel:
    layout, predictors = job.plan._layout, job.plan._steps.predictors
    steps: list[tuple[str, Any, dict[str, int]]] = []
    placed: dict[tuple[int, int], int] = {}

    def place(position: int, predictor: int) -> int:
        if (position, predictor) not in placed:
            instance, (_, fit, feeds) = (
                layout.instances[position],
                predictors[predictor],
            )
            inputs = {
                name: place(instance.deps[name], feed)
                for name, feed in zip(instance.node.predict_deps, feeds, strict=True)
            }
            placed[position, predictor] = len(steps)
            steps.append((instance.node.name, results.models[fit], inputs))
        return placed[position, predictor]

    numbers = [place(position, predictor) for position, predictor in enumerate(chosen)]
    names = [instance.name for instance in layout.instances]
    return Panel(steps=steps, instances=dict(zip(names, numbers, strict=True)))


def steps_behind(panel: Panel, wanted: Any) -> list[int]:
    """Return these steps and all that feed them, in the order to run them."""
    needed = set(wanted)
    for number in reversed(range(len(panel["steps"]))):
        if number in needed:
            needed.update(panel["steps"][number][2].values())
    return sorted(needed)


def run_panel(
    panel: Panel, wanted: Any, interfaces: Mapping[str, ModelInterface], rows: Rows
) -> dict[int, Any]:
    values: dict[int, Any] = {}
    for number in steps_behind(panel, wanted):
        name, model, feeds = panel["steps"][number]
        inputs = {dependency: values[feed] for dependency, feed in feeds.items()}
        fed = Rows(rows.data, rows.positions, inputs)
        values[number] = predict_rows(interfaces[name], model, fed)
    return values


def all_columns(**predictions: Any) -> dict[str, np.ndarray]:
    """A transformer's default target."""
    return containers.named_columns(predictions)


def row_values(target: Call, rows: Rows) -> tuple[np.ndarray, list[Any] | None]:
    """Return a predict-mode target's values, and the names of their columns."""
    given = target(rows)
    names = containers.column_labels(given)
    if isinstance(given, Mapping):
        columns = containers.named_columns(
            {k: containers.to_numpy(v) for k, v in given.items()}
        )
        names, given = list(columns), np.column_stack(list(columns.values()))
    if containers.is_sparse(given):
        raise ValueError(
            "In predict mode the target's values are averaged over fits, which needs "
            "a dense array; got a sparse matrix."
        )
    values = containers.to_numpy(given)
    check_one_per_row("In predict mode the target's value", values, len(rows))
    check_finite("The target's value", values)
    return values, names


def combine_rows(aggregator: Aggregator, values: list[np.ndarray]) -> np.ndarray:
    if not callable(aggregator):
        if values[0].dtype.kind not in "biuf":
            raise ValueError(
                f"The {aggregator} of the target's values needs numbers; got "
                f"{values[0].flat[0]!r}. Pass functions as the aggregators."
            )
        return np.asarray(combine(aggregator, values), dtype=float)
    result = np.asarray(combine(aggregator, values))
    check_one_per_row(
        "The aggregator's result (does it lack axis=0?)", result, len(values[0])
    )
    return result


def _chunks(data: Dataset, size: int) -> Iterator[Rows]:
    for start in range(0, data.n_rows, size):
        yield Rows(data, np.arange(start, min(start + size, data.n_rows)))


def ensemble_predict(
    panels: list[list[Panel]],
    interfaces: Mapping[str, ModelInterface],
    target: Call,
    instances: Mapping[str, str],
    aggregators: tuple[Aggregator, Aggregator],
    data: Dataset,
) -> np.ndarray:
    """Run every panel on new rows; aggregate over panels, then over repetitions.

    `instances` names the instance of each nuisance that the target asks for.
    """

    def panel_values(panel: Panel, rows: Rows) -> np.ndarray:
        wanted = {name: panel["instances"][path] for name, path in instances.items()}
        values = run_panel(panel, wanted.values(), interfaces, rows)
        inputs = {name: values[step] for name, step in wanted.items()}
        return row_values(target, Rows(data, rows.positions, inputs))[0]

    over_panels, over_repeats = aggregators
    # A user's aggregator might look across rows, so it gets all of them.
    size = data.n_rows if any(map(callable, aggregators)) else _CHUNK_ROWS
    chunks = []
    for rows in _chunks(data, size):
        per_repeat = [
            combine_rows(over_panels, [panel_values(panel, rows) for panel in repeat])
            for repeat in panels
        ]
        chunks.append(combine_rows(over_repeats, per_repeat))
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks)
