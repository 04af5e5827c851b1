"""From windows to the distinct fits of one repetition, nested copies included.

Sets of folds are bit masks.
"""

from bisect import bisect_left
from collections.abc import Hashable
from typing import NamedTuple

from .allocation import Layout
from .graph import Node
from .size import MAX_FITS, too_many_fits


class Fit(NamedTuple):
    node: Node
    folds: tuple[int, ...]  # sorted; none for a frozen estimator
    inputs: tuple[tuple[int, ...], ...]  # a predictor per fit dependency and fold


class Predictor(NamedTuple):
    """A fit together with the predictors that feed it on new rows."""

    node: Node
    fit: int
    inputs: tuple[int, ...]  # a predictor per predict dependency


class Steps(NamedTuple):
    fits: tuple[Fit, ...]
    predictors: tuple[Predictor, ...]  # each after those that it or its fit needs
    panels: tuple[tuple[int, ...], ...]  # a predictor per panel and instance


def _folds(mask: int) -> tuple[int, ...]:
    return tuple(fold for fold, bit in enumerate(bin(mask)[:1:-1]) if bit == "1")


class _Expansion:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.nests = layout.design.nests
        self.fits: list[Fit] = []
        self.predictors: list[Predictor] = []
        self.fit_ids: dict[Hashable, int] = {}
        self.predictor_ids: dict[Hashable, int] = {}
        self.seen_fits: dict[tuple[int, int], int] = {}
        self.seen_predictors: dict[tuple[int, int, int], int] = {}
        self.windows: list[int] = []
        self.reach: list[int] = []  # the windows of an instance and of all below it
        widths = {instance.width for instance in layout.instances} - {0}
        self.alike = layout.design.allocation.shares_folds and len(widths) <= 1

    def expand_panel(self, panel: int) -> tuple[int, ...]:
        layout, n_folds = self.layout, self.layout.n_folds
        if not self.alike:
            # Only with one window for all do the remaining folds determine a fit.
            self.seen_fits.clear()
            self.seen_predictors.clear()
        self.windows, self.reach = [], []
        for instance in layout.instances:
            unwrapped = ((1 << instance.width) - 1) << (
                panel + instance.offset
            ) % n_folds
            reach = window = (unwrapped | unwrapped >> n_folds) & ((1 << n_folds) - 1)
            for position in instance.deps.values():
                reach |= self.reach[position]
            self.windows.append(window)
            self.reach.append(reach)
        tops = {p: self.predictor(p, 0, 0) for p in layout.outputs.values()}
        return self._one_per_instance(panel, tops)

    def predictor(self, position: int, shared: int, left_out: int) -> int:
        """Return an instance's predictor that saw no fold of `left_out`.

        A transformer has one copy for all folds of its parent, so it avoids only
        the `shared` folds; the instances below it avoid `left_out` again.
        """
        instance = self.layout.instances[position]
        node, reach = instance.node, self.reach[position]
        own = shared if node.is_transformer else left_out
        state = (position, reach & ~own, reach & ~left_out)
        if state not in self.seen_predictors:
            inputs = tuple(
                self.predictor(instance.deps[name], own, left_out)
                for name in node.predict_deps
            )
            fit = self.fit(position, own)
            key = (node.predict_kind, fit, inputs)
            if key not in self.predictor_ids:
                self.predictor_ids[key] = len(self.predictors)
                self.predictors.append(Predictor(node, fit, inputs))
            self.seen_predictors[state] = self.predictor_ids[key]
        return self.seen_predictors[state]

    def fit(self, position: int, left_out: int) -> int:
        state = (position, self.reach[position] & ~left_out)
        if state not in self.seen_fits:
            instance = self.layout.instances[position]
            mask = self.windows[position] & ~left_out
            folds = _folds(mask)
            inputs = tuple(
                self._inputs(instance.deps[name], folds, left_out)
                for name in instance.node.fit_deps
            )
            key = (instance.node.fit_kind, mask, inputs)
            if key not in self.fit_ids:
                self.fit_ids[key] = len(self.fits)
                self.fits.append(Fit(instance.node, folds, inputs))
                if len(self.fits) > MAX_FITS:
                    design, n_folds = self.layout.design, self.layout.n_folds
                    raise too_many_fits(design, n_folds, f"more than {MAX_FITS:,}")
            self.seen_fits[state] = self.fit_ids[key]
        return self.seen_fits[state]

    def _inputs(
        self, position: int, folds: tuple[int, ...], left_out: int
    ) -> tuple[int, ...]:
        if not self.nests:
            return (self.predictor(position, 0, 0),) * len(folds)
        return tuple(
            self.predictor(position, left_out, left_out | 1 << fold) for fold in folds
        )

    def _one_per_instance(self, panel: int, chosen: dict[int, int]) -> tuple[int, ...]:
        """Complete the target's predictors to one for every instance.

        An instance that is needed only to fit may exist only as nested copies. One
        of them then stands for it, which spares a fit that nothing would use. The
        choice rotates with the panel, so that all folds count alike.
        """
        instances = self.layout.instances
        fallback: dict[int, int] = {}
        for position in reversed(range(len(instances))):
            instance = instances[position]
            into = chosen if position in chosen else fallback
            predictor = self.predictors[into[position]]
            node, deps = instance.node, instance.deps
            for name, used in zip(node.predict_deps, predictor.inputs, strict=True):
                into.setdefault(deps[name], used)
            fit = self.fits[predictor.fit]
            start = (panel + instance.offset) % self.layout.n_folds
            for name, copies in zip(node.fit_deps, fit.inputs, strict=True):
                first = bisect_left(fit.folds, start) % len(copies)
                fallback.setdefault(deps[name], copies[first])
        merged = fallback | chosen
        return tuple(merged[position] for position in range(len(instances)))


def expand(layout: Layout) -> Steps:
    expansion = _Expansion(layout)
    panels = tuple(expansion.expand_panel(panel) for panel in range(layout.n_folds))
    return Steps(tuple(expansion.fits), tuple(expansion.predictors), panels)
