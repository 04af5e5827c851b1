"""One fit of a nuisance on the rows of a window."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context

from .._cache.store import FitCache
from .._data.containers import to_numpy
from .._data.rows import Rows
from .._data.variables import level_codes, sorted_levels
from .._messages import listing, quote
from .._spec.learners import follow, fresh_clone, set_parameter
from .._workers.threads import capped_jobs
from .binding import BoundRecipe
from .readout import check_finite, check_one_per_row, design_matrix
from .seeds import derive_seed


@dataclass
class Training:
    """One fit in progress, which may consist of a model per level or column."""

    bound: BoundRecipe
    seed: tuple[Any, ...]  # what the learners' seeds depend on, besides the response
    cache: FitCache
    max_threads: int | None
    classes: list[Any] | None = None  # as seen in this window

    def run(self, rows: Rows) -> Any:
        bound = self.bound
        if bound.learner is None:
            call = bound.calls["fit"]
            assert call.function is not None
            work = partial(call.function, **call.arguments(rows))
            return self.cache.fetch_or_run(work, work)
        response = self._evaluate("response", rows)
        mask, weight = self._evaluate("rows", rows), self._evaluate("weight", rows)
        if rows.has_variable("sample_weight"):
            given = rows["sample_weight"]
            weight = given if weight is None else (weight.T * given).T
        if bound.readout["columnwise"]:
            assert response is not None
            return [
                self._fit(
                    rows, _column(response, j), _column(mask, j), _column(weight, j), j
                )
                for j in range(response.reshape(len(rows), -1).shape[1])
            ]
        if bound.readout["by"] is not None:
            return {
                level: self._fit(rows, response, members, weight)
                for level, members in self._levels("by", rows, mask, weight)
            }
        if bound.readout["vary"] is not None:
            list(self._levels("vary", rows, mask, weight))
        return self._fit(rows, response, mask, weight)

    def _evaluate(self, role: str, rows: Rows) -> np.ndarray | None:
        if role not in self.bound.calls:
            return None
        what = f"The {role} of nuisance {self.bound.name!r}"
        values = to_numpy(self.bound.calls[role](rows))
        check_one_per_row(what, values, len(rows))
        if values.shape[1:] == (1,):
            values = values[:, 0]
        if role == "response":
            return values
        if values.ndim > 1 and not self.bound.readout["columnwise"]:
            raise ValueError(f"{what} has shape {values.shape}; it must be flat.")
        if role == "weight":
            return values.astype(float)
        if values.dtype != bool and not np.isin(values, (0, 1)).all():
            raise ValueError(
                f"{what} must be a mask of True and False, such as treatment == 1."
            )
        return values.astype(bool)

    def _levels(
        self, role: str, rows: Rows, mask: np.ndarray | None, weight: np.ndarray | None
    ) -> Iterator[tuple[Any, np.ndarray]]:
        """Yield each level with the mask of its rows; refuse a level that has none."""
        variable, levels = self.bound.calls[role].names[0], self.bound.readout["levels"]
        codes = level_codes(variable, rows[variable], levels)
        for code, level in enumerate(levels):
            members = codes == code if mask is None else (codes == code) & mask
            if not (members if weight is None else weight[members]).any():
                raise self._missing("level", [level], variable)
            yield level, members

    def _missing(self, kind: str, absent: list[Any], variable: str | None) -> Exception:
        names = [self.bound.level_name(variable, level) for level in absent]
        return ValueError(
            f"Nuisance {self.bound.name!r} has no training row of {kind} "
            f"{listing(names)} of {variable or 'its response'} in this window. Merge "
            "or drop rare levels, widen the window, or stratify the folds."
        )

    def _fit(
        self,
        rows: Rows,
        response: np.ndarray | None,
        mask: np.ndarray | None,
        weight: np.ndarray | None,
        column: int = 0,
    ) -> Any:
        bound = self.bound
        if mask is not None:
            if not mask.any():
                raise ValueError(
                    f"The rows of nuisance {bound.name!r} select nothing in this "
                    "window."
                )
            rows = rows.where(mask)
            response = None if response is None else response[mask]
            weight = None if weight is None else weight[mask]
        needs_groups = bound.group_keywords or bound.needing_splits
        groups = rows["groups"] if needs_groups else None
        keywords = dict.fromkeys(bound.group_keywords, groups)
        if weight is not None:
            what = f"The weight of nuisance {bound.name!r}"
            check_finite(what, weight)
            if weight.min() < 0 or not weight.any():
                raise ValueError(f"{what} is negative in some rows, or zero in all.")
            keywords[str(bound.weight_keyword)] = weight
        if response is not None:
            check_finite(f"The response of nuisance {bound.name!r}", response)
            if bound.is_classifier:
                self._check_classes(
                    response if weight is None else response[weight > 0]
                )
        vary = bound.readout["vary"]
        X = design_matrix(bound.readout, rows, None if vary is None else rows[vary])
        arguments = (X,) if response is None else (X, response)
        learner = self._seeded_clone(column)
        return self.cache.fetch_or_run(
            (learner, arguments, keywords, bound.fit_params, groups),
            partial(self._call_fit, learner, arguments, keywords, groups),
        )

    def _check_classes(self, response: np.ndarray) -> None:
        if response.ndim == 1:
            seen = self._classes_in(response)
        else:
            seen = [
                f"{label} in column {j}"
                for j, column in enumerate(response.T)
                for label in self._classes_in(column, f" of column {j}")
            ]
        self._check_same_classes(seen, self.classes)
        self.classes = seen

    def _classes_in(self, values: np.ndarray, where: str = "") -> list[Any]:
        seen = sorted_levels("the response", values)
        self._check_same_classes(seen, self.bound.readout["classes"])
        if len(seen) < 2:
            raise ValueError(
                f"The classifier of nuisance {self.bound.name!r} sees only one class"
                f"{where}, {quote(seen[0])}, in this window. Widen the window."
            )
        return seen

    def _check_same_classes(self, seen: list[Any], expected: list[Any] | None) -> None:
        if absent := sorted(set(expected or seen) ^ set(seen)):
            source = self.bound.calls["response"]
            variable = None if source.function else source.names[0]
            raise self._missing("class", absent, variable)

    def _seeded_clone(self, column: int) -> Any:
        learner = fresh_clone(self.bound.learner)
        for slot, path in enumerate(self.bound.unseeded):
            seed = derive_seed(*self.seed, self.bound.response_label, column, slot)
            set_parameter(follow(learner, path), "random_state", seed)
        return learner

    def _call_fit(
        self,
        learner: Any,
        arguments: tuple[Any, ...],
        keywords: dict[str, Any],
        groups: np.ndarray | None,
    ) -> Any:
        bound = self.bound
        parts = [follow(learner, path) for path in bound.needing_splits]
        splitters = [part.cv for part in parts]
        for part in parts:
            X, response = (*arguments, None)[:2]
            part.set_params(cv=list(part.cv.split(X, response, groups)))
        # Keywords are spelled for routing off, so the user need not request anything.
        routing: AbstractContextManager[Any] = (
            config_context(enable_metadata_routing=False) if keywords else nullcontext()
        )
        with routing, capped_jobs([learner], bound.threaded, self.max_threads):
            learner.fit(*arguments, **keywords, **bound.fit_params)
        for path, splitter in zip(bound.needing_splits, splitters, strict=True):
            follow(learner, path).set_params(cv=splitter)
        return learner


def _column(values: np.ndarray | None, position: int) -> np.ndarray | None:
    if values is None or values.ndim == 1:
        return values
    return np.ascontiguousarray(values[:, position])
