"""The folds of each repetition, for every form of `cv`."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._data.dataset import Dataset
from ..._data.rows import Rows
from ..._data.variables import is_discrete
from ..._learners import is_splitter
from ..._messages import counted, is_integer, suggestion, warn
from ..spec.signatures import read_arguments
from . import partitions
from .assignment import deal_groups, deal_rows
from .limits import check_repeat_count

DEFAULT_FOLDS = 5

_FUNCTION_EXTRAS = ("n_folds", "repeat", "rng")


def is_default(cv: Any) -> bool:
    return cv is None or is_integer(cv)


def function_variables(cv: Any) -> set[str]:
    """Return the variables that a function given as `cv` needs or would accept."""
    if is_splitter(cv) or not callable(cv):
        return set()
    required, optional = read_arguments(cv, "cv")
    return {*required, *optional} - {"X", *_FUNCTION_EXTRAS}


def asks_for_n_folds(cv: Any) -> bool:
    if is_splitter(cv) or not callable(cv):
        return False
    return any("n_folds" in names for names in read_arguments(cv, "cv"))


def folds_without_data(cv: Any) -> int | None:
    """Return the K that `cv` yields, if that can be told from `cv` alone."""
    if is_integer(cv):
        if cv < 2:
            raise ValueError(f"cv must be at least 2 when it is an integer; got {cv}.")
        return int(cv)
    if is_splitter(cv):
        return partitions.check_splitter(cv, 1)
    if cv is None or callable(cv) or isinstance(cv, Iterator):
        return None
    items = partitions.as_items(cv)
    if partitions.are_splits(items):
        n_rows = sum(len(part) for part in items[0])
        if np.asarray(items[0][1]).dtype == bool:
            n_rows //= 2
    else:
        shape = np.shape(items)
        n_rows = shape[0] if shape[-1] == 1 else shape[-1]
    return int(partitions.fixed_partitions(items, n_rows)[0].max()) + 1


def treatment_strata(data: Dataset) -> np.ndarray | None:
    """Code a discrete treatment by first appearance, so its labels do not matter."""
    treatment = data.variables.get("treatment")
    if treatment is None or not is_discrete(treatment):
        return None
    return np.asarray(pd.factorize(treatment)[0])


class FoldSource:
    """Gives the fold labels of each attempt at a repetition.

    They depend only on the seed, K and the attempt's number.
    """

    def __init__(
        self,
        cv: Any,
        n_folds: int,
        data: Dataset,
        strata: np.ndarray | None,
        seed: int,
    ) -> None:
        self.cv, self.data, self.strata, self.seed = cv, data, strata, seed
        self.n_folds = n_folds  # what is asked for; a `cv` may yield another
        groups = data.variables.get("groups")
        self.groups = None if groups is None else pd.factorize(groups)[0]
        self.drawn: list[np.ndarray] = []
        self._fingerprints: list[int] = []  # of the first drawn
        self.can_draw_more = True
        self.n_partitions: int | None = None  # if `cv` fixes the repetitions
        if is_default(cv):
            self._check_enough_rows()
            return
        if is_splitter(cv):
            self._keep(self._split(cv, reseed=False))
            if len(self.drawn) > 1:
                self.n_partitions = len(self.drawn)
        elif callable(cv):
            self._keep([self._call_function()])
        else:
            self._keep(partitions.fixed_partitions(cv, data.n_rows))
            self.n_partitions, self.can_draw_more = len(self.drawn), False

    def _check_enough_rows(self) -> None:
        if self.data.n_rows < self.n_folds:
            raise ValueError(
                f"{self.n_folds} folds need as many rows, but n_samples="
                f"{self.data.n_rows}. Lower n_folds."
            )
        n_groups = None if self.groups is None else int(self.groups.max()) + 1
        if n_groups == 1:
            raise ValueError(
                "groups has a single group (cluster), so nothing can be held out and "
                "no variance can be estimated. Use finer groups, or leave groups out."
            )
        if n_groups is not None and n_groups < self.n_folds:
            raise ValueError(
                f"{self.n_folds} folds need as many groups, but groups has {n_groups}. "
                "Lower n_folds, or use finer groups."
            )

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([len(self.drawn), self.seed])

    def _keep(self, new: list[np.ndarray]) -> None:
        if not new:
            raise ValueError("cv yields no splits. Use a splitter such as KFold.")
        for labels in new:
            n_folds = int(labels.max()) + 1
            if n_folds < 2:
                raise ValueError("cv puts all rows in one fold. At least 2 are needed.")
            if (self.drawn or asks_for_n_folds(self.cv)) and n_folds != self.n_folds:
                raise ValueError(
                    f"cv gives {counted(n_folds, 'non-empty fold')} in repetition "
                    f"{len(self.drawn)}, where n_folds={self.n_folds} are expected. "
                    "Every repetition needs the same number, and none may be empty."
                )
            if self.groups is not None:
                groups = self.data.variables["groups"]
                partitions.check_groups_whole(labels, self.groups, groups)
            self.n_folds = n_folds
            self.drawn.append(labels)

    def _split(self, splitter: Any, reseed: bool) -> list[np.ndarray]:
        splitter = copy.deepcopy(splitter)
        shuffles = hasattr(splitter, "random_state") and getattr(
            splitter, "shuffle", True
        )
        if shuffles and (reseed or splitter.random_state is None):
            splitter.random_state = int(self._rng().integers(2**31))
        variables = self.data.variables
        classes = variables.get("y")
        if self.strata is not None and (classes is None or not is_discrete(classes)):
            classes = self.strata
        arguments = self.data.X, classes, variables.get("groups")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")
            partitions.check_splitter(splitter, self.data.n_rows, *arguments)
            splits = splitter.split(*arguments)
            return list(partitions.from_splits(splits, self.data.n_rows))

    def _call_function(self) -> np.ndarray:
        required, optional = read_arguments(self.cv, "cv")
        values = (self.n_folds, len(self.drawn), self._rng())
        extras = dict(zip(_FUNCTION_EXTRAS, values, strict=True))
        rows = Rows(self.data, np.arange(self.data.n_rows))
        arguments = {}
        for name in required + optional:
            if name in extras or rows.has_variable(name):
                arguments[name] = extras[name] if name in extras else rows[name]
            elif name in required:
                raise ValueError(
                    f"cv asks for {name!r}, which nothing provides."
                    + suggestion(name, ["X", *self.data.variables, *extras])
                )
        return partitions.from_labels(self.cv(**arguments), self.data.n_rows)

    def _draw(self) -> None:
        if is_splitter(self.cv):
            self._keep(self._split(self.cv, reseed=True))
        elif callable(self.cv):
            self._keep([self._call_function()])
        elif self.groups is None:
            n_rows = self.data.n_rows
            self.drawn.append(deal_rows(n_rows, self.n_folds, self.strata, self._rng()))
        else:
            labels = deal_groups(self.groups, self.n_folds, self.strata, self._rng())
            self.drawn.append(labels)

    def labels(self, attempt: int) -> np.ndarray:
        while len(self.drawn) <= attempt:
            self._draw()
        return self.drawn[attempt]

    def prepare(self, n_repeats: int) -> None:
        """Draw all planned repetitions, so that bad folds show before any fit."""
        check_repeat_count(n_repeats, self.data.n_rows)
        self.labels(n_repeats - 1)
        if n_repeats == 1 or (is_default(self.cv) and self._rarely_repeats()):
            return
        distinct = set(self._fingerprints_of(n_repeats))
        if len(distinct) < n_repeats:
            warn(
                f"Some of the {n_repeats} repetitions have identical folds "
                f"({len(distinct)} distinct), so they add little. Use a splitter that "
                "shuffles, or fewer repetitions."
            )

    def _rarely_repeats(self) -> bool:
        n_units = self.data.n_rows if self.groups is None else self.groups.max() + 1
        return bool(n_units >= max(100, 2 * self.n_folds))

    def is_fresh(self, attempt: int) -> bool:
        """Tell whether this attempt can replace a failed one with a new split."""
        if attempt >= len(self.drawn) and not self.can_draw_more:
            return False
        if is_default(self.cv):
            return True
        *earlier, latest = self._fingerprints_of(attempt + 1)
        return latest not in earlier

    def _fingerprints_of(self, n_attempts: int) -> list[int]:
        for attempt in range(len(self._fingerprints), n_attempts):
            self._fingerprints.append(partitions.fingerprint(self.labels(attempt)))
        return self._fingerprints[:n_attempts]
