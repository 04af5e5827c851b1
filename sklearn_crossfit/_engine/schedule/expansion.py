"""From windows to the distinct fits of one repetition, nested copies included.

Sets of folds are bit masks.
"""

from collections.abc import Hashable
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

from .graph import Node
from .layout import Layout
from .limits import MAX_FITS, too_many_fits


class Fit(NamedTuple):
    node: Node
    mask: int  # of the training folds; a tuple for each fit would grow as K squared
    inputs: tuple[tuple[int, ...], ...]  # a predictor per fit dependency and fold

    @property
    def folds(self) -> tuple[int, ...]:
        """The training folds, sorted; none for a frozen estimator."""
        return _folds(self.mask)


class Predictor(NamedTuple):
    """A fit together with the predictors that feed it on new rows."""

    node: Node
    fit: int
    inputs: tuple[int, ...]  # a predictor per predict dependency


@lru_cache(maxsize=64)
def _folds(mask: int) -> tuple[int, ...]:
    bits = map("1".__eq__, reversed(f"{mask:b}"))
    return tuple(compress(_numbers(mask.bit_length()), bits))


@lru_cache(maxsize=4)
def _numbers(count: int) -> tuple[int, ...]:
    """Return integers for tuples of folds to share, which saves most of their size."""
    return tuple(range(count))


class Steps:
    """A layout's distinct fits and predictors, which refer to each other by index."""

    def __init__(self, layout: Layout) -> None:
        self.fits: list[Fit] = []
        self.predictors: list[Predictor] = []  # each after those that it needs
        self._layout = layout
        self._fit_ids: dict[Hashable, int] = {}
        self._predictor_ids: dict[Hashable, int] = {}
        self._seen_fits: dict[tuple[int, int], int] = {}
        self._seen_predictors: dict[tuple[int, int, int], int] = {}
        self._alike = len({i.window for i in layout.instances} - {0}) <= 1
        # A predictor per panel and instance.
        self.panels = [self._expand_panel(panel) for panel in range(layout.n_folds)]

    def _expand_panel(self, panel: int) -> tuple[int, ...]:
        layout = self._layout
        if not self._alike:
            # Only with one window for all do the remaining folds determine a fit.
            self._seen_fits.clear()
            self._seen_predictors.clear()
        self._windows = [layout.place(i.window, panel) for i in layout.instances]
        self._reach = [layout.place(i.reach, panel) for i in layout.instances]
        tops = {p: self._predictor(p, 0, 0) for p in layout.outputs.values()}
        return self._one_per_instance(panel, tops)

    def _predictor(self, position: int, shared: int, left_out: int) -> int:
        """Return an instance's predictor that saw no fold of `left_out`.

        A transformer has one copy for all folds of its parent, so it avoids only
        the `shared` folds; the instances below it avoid `left_out` again.
        """
        instance = self._layout.instances[position]
        node, reach = instance.node, self._reach[position]
        own = shared if node.is_transformer else left_out
        state = (position, reach & ~own, reach & ~left_out)
        if state not in self._seen_predictors:
            inputs = tuple(
                self._predictor(instance.deps[name], own, left_out)
                for name in node.predict_deps
            )
            fit = self._fit(position, own)
            key = (node.predict_kind, fit, inputs)
            if key not in self._predictor_ids:
                self._predictor_ids[key] = len(self.predictors)
                self.predictors.append(Predictor(node, fit, inputs))
            self._seen_predictors[state] = self._predictor_ids[key]
        return self._seen_predictors[state]

    def _fit(self, position: int, left_out: int) -> int:
        state = (position, self._reach[position] & ~left_out)
        if state not in self._seen_fits:
            instance = self._layout.instances[position]
            mask = self._windows[position] & ~left_out
            inputs = tuple(
                self._inputs(instance.deps[name], mask, left_out)
                for name in instance.node.fit_deps
            )
            key = (instance.node.fit_kind, mask, inputs)
            if key not in self._fit_ids:
                self._fit_ids[key] = len(self.fits)
                self.fits.append(Fit(instance.node, mask, inputs))
                if len(self.fits) > MAX_FITS:
                    graph, n_folds = self._layout.graph, self._layout.n_folds
                    raise too_many_fits(graph, n_folds, f"more than {MAX_FITS:,}")
            self._seen_fits[state] = self._fit_ids[key]
        return self._seen_fits[state]

    def _inputs(self, position: int, mask: int, left_out: int) -> tuple[int, ...]:
        """Return the instance's predictor for each fold of a parent's fit."""
        if not (self._layout.graph.nested and self._reach[position] & mask):
            return (self._predictor(position, left_out, left_out),) * mask.bit_count()
        return tuple(
            self._predictor(position, left_out, left_out | 1 << fold)
            for fold in _folds(mask)
        )

    def _one_per_instance(self, panel: int, chosen: dict[int, int]) -> tuple[int, ...]:
        """Complete the target's predictors to one for every instance.

        An instance that is needed only to fit may exist only as nested copies. One
        of them then stands for it, which spares a fit that nothing would use. The
        choice rotates with the panel, so that all folds count alike.
        """
        instances = self._layout.instances
        fallback: dict[int, int] = {}
        for position in reversed(range(len(instances))):
            instance = instances[position]
            into = chosen if position in chosen else fallback
            predictor = self.predictors[into[position]]
            node, deps = instance.node, instance.deps
            for name, used in zip(node.predict_deps, predictor.inputs, strict=True):
                into.setdefault(deps[name], used)
            fit = self.fits[predictor.fit]
            start = (panel + instance.offset) % self._layout.n_folds
            for name, copies in zip(node.fit_deps, fit.inputs, strict=True):
                first = (fit.mask & (1 << start) - 1).bit_count() % len(copies)
                fallback.setdefault(deps[name], copies[first])
        merged = fallback | chosen
        return tuple(merged[position] for position in range(len(instances)))
