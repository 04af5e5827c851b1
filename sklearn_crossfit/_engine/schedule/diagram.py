"""One panel as rows, bars and arrows, for the plot and the HTML view to draw."""

from itertools import groupby
from typing import NamedTuple

from ..._display.style import BLUE, INK, ORANGE, PALE
from .layout import Layout
from .plan_text import (
    EVALUATE,
    IDLE,
    MAX_FOLDS_DRAWN,
    TRAIN,
    exception_notes,
    is_nested,
    marked_names,
    refit_name,
    target_caption,
    target_name,
    window_notes,
)

FILL = {TRAIN: BLUE, EVALUATE: ORANGE, IDLE: PALE}
LETTER_COLOUR = {TRAIN: "#FFFFFF", EVALUATE: INK}
FEEDS = "predictions, to where they are used"
FEEDS_NESTED = "nested: those for a fold come from a copy trained without it"
_LETTER_SHARE = 1 / 45  # of the grid's width


class Bar(NamedTuple):
    start: int
    width: int  # one fold, unless there are too many to tell apart
    mark: str
    letter: str  # the mark, if it is worth writing and there is room


class Row(NamedTuple):
    name: str
    column: int  # of its node in the graph
    bars: list[Bar]


class Diagram(NamedTuple):
    n_folds: int
    ticks: dict[int, int]  # the fold of each labelled column
    rows: list[Row]  # the instances, the target, and any refit
    arrows: list[tuple[int, int, bool]]  # from a row to a row, and whether nested
    captions: dict[str, str]  # by mark
    notes: list[str]

    @property
    def n_columns(self) -> int:
        return self.rows[-1].column + 1

    @property
    def arrow_captions(self) -> dict[bool, str]:
        nests = any(nested for *_, nested in self.arrows)
        return {False: FEEDS, True: FEEDS_NESTED} if nests else {False: FEEDS}


def _bars(columns: tuple[int, ...], folds: tuple[int, ...], mark: str) -> list[Bar]:
    n_folds, used = len(columns), set(folds)
    chosen = {column for column, fold in enumerate(columns) if fold in used}
    merge = chosen.__contains__ if n_folds > MAX_FOLDS_DRAWN else None
    bars = []
    for _, (start, *rest) in groupby(range(n_folds), merge):
        width, is_used = 1 + len(rest), start in chosen
        letter = mark if is_used and width / n_folds > _LETTER_SHARE else ""
        bars.append(Bar(start, width, mark if is_used else IDLE, letter))
    return bars


def describe_panel(layout: Layout, panel: int) -> Diagram:
    columns, instances = layout.scheme.folds_of(panel), layout.instances
    n_folds = len(columns)
    rows, arrows, last_column = [], [], 0
    for user, name in enumerate(marked_names(layout)):
        instance = instances[user]
        # A column for each node with inputs, so that no arrow runs down through a node.
        last_column += bool(instance.deps)
        bars = _bars(columns, layout.train_folds(panel, instance), TRAIN)
        rows.append(Row(name, last_column if instance.deps else 0, bars))
        arrows += [
            (source, user, is_nested(layout, instance, nuisance))
            for nuisance, source in instance.deps.items()
        ]
    bars = _bars(columns, layout.held_out_folds(panel), EVALUATE)
    rows.append(Row(target_name(layout), last_column + 1, bars))
    arrows += [(i, len(instances), False) for i in layout.outputs.values()]
    if (refit := layout.graph.refit) is not None:
        bars = _bars(columns, layout.refit_folds(), TRAIN)
        rows.append(Row(refit_name(refit), last_column + 1 + bool(refit.deps), bars))
        arrows += [(len(instances), len(instances) + 1, False)] * bool(refit.deps)
    step = 1 if n_folds <= MAX_FOLDS_DRAWN else 5 * -(-n_folds // 50)
    captions = {TRAIN: "trained on", EVALUATE: target_caption(layout)}
    ticks = dict(list(enumerate(columns))[::step])
    notes = window_notes(layout) + exception_notes(layout)
    return Diagram(n_folds, ticks, rows, arrows, captions, notes)
