"""A plan as text."""

import textwrap

from ..._messages import counted
from .graph import Node
from .layout import Instance, Layout

TRAIN, EVALUATE, IDLE = "T", "E", "."

# With more folds only panel 0 is drawn; the others have its shape.
MAX_FOLDS_DRAWN = 20
_WIDTH = 88
_KIND_NOTES = {
    "time": "Folds are consecutive in time, and any standard error allows for that.",
    "two_way": "A panel trains on the rows that share neither group with its test set.",
}


def headline(layout: Layout, n_fits: int) -> str:
    n_folds, n_blocks, kind = layout.scheme
    shape = f"{n_folds} folds (at least {layout.min_folds})"
    if n_blocks:
        shape = (
            f"{counted(n_folds, 'test set')} with {counted(n_blocks, 'block')} to "
            f"train on (at least {layout.min_folds - 1})"
        )
    start = f"{layout.graph.fold_allocation}: {shape}"
    if kind == "in_sample":
        start = "in-sample: no cross-fitting"
    refit = ", 1 refit" * (layout.graph.refit is not None)
    return f"{start}, {counted(n_fits, 'fit')} per repetition{refit}"


def describe_splits(layout: Layout) -> str:
    """Name the splits and the allocation, for a report."""
    n_folds, _, kind = layout.scheme
    if kind == "in_sample":
        return "in-sample, without cross-fitting"
    noun = {"pairs": "test set", "time": "time fold", "two_way": "two-way fold"}
    folds = counted(n_folds, noun.get(kind, "fold"))
    return f"{folds}, {layout.graph.fold_allocation} allocation"


def other_panels(layout: Layout) -> list[str]:
    """Say how the panels that are not drawn follow from panel 0."""
    if layout.scheme.n_blocks or layout.n_folds == 1:
        return ["Panel p tests fold p, and has the same shape."] * (layout.n_folds > 1)
    return ["Panel p is panel 0 moved p folds to the right, wrapping around."]


def exception(layout: Layout, instance: Instance) -> str | None:
    """Say how an instance departs from the no-leakage promise, if it does."""
    node = instance.node
    if node.is_frozen:
        return "frozen: used as it is, whatever rows it has seen"
    if layout.scheme.kind == "in_sample":
        return "in-sample: trained on the rows that it predicts (cv='in_sample')"
    reasons = ["holds a frozen estimator"] if node.holds_frozen else []
    feeds = layout.feeds_on_window(instance)
    transformers = [n.name for n in feeds if n.is_transformer and not n.is_frozen]
    if feeds and not layout.graph.nested:
        names = ", ".join(feed.name for feed in feeds)
        reasons.append(f"in-sample inputs from {names} (nested=False)")
    elif transformers:
        reasons.append(f"in-sample inputs from transformer {', '.join(transformers)}")
    if node.is_transformer:
        reasons.append("transformer: not nested")
    return "; ".join(reasons) or None


def marked_names(layout: Layout) -> list[str]:
    return [i.name + " *" * bool(exception(layout, i)) for i in layout.instances]


def exception_notes(layout: Layout) -> list[str]:
    reasons = ((i.name, exception(layout, i)) for i in layout.instances)
    return [f"* {name}: {reason}" for name, reason in reasons if reason]


def refit_name(node: Node) -> str:
    return f"{node.name} (refit)"


def window_notes(layout: Layout) -> list[str]:
    """Say what the grid cannot: shared windows, the kind of split, and a refit."""
    notes = [
        f"{instance.name} trains on the window of {instance.node.window_of}"
        for instance in layout.instances
        if instance.node.window_of is not None
    ]
    n_folds, n_blocks, kind = layout.scheme
    if n_blocks:
        notes.append(
            f"Folds from {n_folds} on are blocks of one panel's training rows. A panel "
            "sees no row outside its own folds."
        )
    if kind in _KIND_NOTES:
        notes.append(_KIND_NOTES[kind])
    if (refit := layout.graph.refit) is not None:
        rows = "folds" if not n_blocks else "tested rows" if refit.deps else "rows"
        note = f"{refit_name(refit)}: trained once on all {rows}, after the panels"
        if refit.deps:
            source = "in-sample" if kind == "in_sample" else "out-of-fold"
            note += f", from {source} predictions of {' and '.join(refit.deps)}"
        notes.append(note)
    return notes


def is_nested(layout: Layout, instance: Instance, dependency: str) -> bool:
    return layout.graph.nested and any(
        feed.name == dependency and not feed.is_transformer
        for feed in layout.feeds_on_window(instance)
    )


def remark(layout: Layout, instance: Instance) -> str | None:
    """Say what an instance depends on, and whether that is nested."""
    if not instance.deps:
        return None

    def describe(name: str) -> str:
        nested = is_nested(layout, instance, name)
        return layout.instances[instance.deps[name]].name + " (nested)" * nested

    return "uses " + ", ".join(describe(name) for name in instance.deps)


def target_name(layout: Layout) -> str:
    refit = layout.graph.refit
    return "held out" if refit is not None and refit.deps else "target"


def target_caption(layout: Layout) -> str:
    if layout.scheme.kind == "in_sample":
        return "predicted, though not held out"
    if target_name(layout) != "target":
        return "held out, and predicted for the refit"
    if layout.graph.eval_folds:
        return "the target is evaluated"
    return "held out, for fit_predict"


def _panel_lines(layout: Layout, panel: int) -> list[str]:
    columns = layout.scheme.folds_of(panel)
    cell = len(str(layout.scheme.folds_of(layout.n_folds - 1)[-1]))

    def line(folds: tuple[int, ...], mark: str) -> str:
        chosen = set(folds)
        marks = (mark if fold in chosen else IDLE for fold in columns)
        return " ".join(mark.rjust(cell) for mark in marks)

    lines = [
        f"panel {panel}",
        " ".join(str(fold).rjust(cell) for fold in columns),
        *(line(layout.train_folds(panel, i), TRAIN) for i in layout.instances),
        line(layout.held_out_folds(panel), EVALUATE),
    ]
    width = max(map(len, lines))
    return [text.ljust(width) for text in lines]


def plan_text(layout: Layout, n_fits: int) -> str:
    instances = layout.instances
    margin = ["", "fold", *marked_names(layout), target_name(layout)]
    indent = max(map(len, margin))
    n_drawn = layout.n_folds if layout.n_folds <= MAX_FOLDS_DRAWN else 1
    panels = [_panel_lines(layout, panel) for panel in range(n_drawn)]
    per_band = max(1, (_WIDTH - indent) // (len(panels[0][0]) + 3))
    lines = [headline(layout, n_fits)]
    for start in range(0, n_drawn, per_band):
        band = zip(margin, *panels[start : start + per_band], strict=True)
        lines.append("")
        lines += ["   ".join([n.ljust(indent), *row]).rstrip() for n, *row in band]
    lines += ["", f"{TRAIN}: trained on   {EVALUATE}: {target_caption(layout)}"]
    notes = [f"{i.name} {text}" for i in instances if (text := remark(layout, i))]
    if any("(nested)" in note for note in notes):
        notes.append(
            "nested: the input for a fold comes from a copy trained without it"
        )
    notes += window_notes(layout) + exception_notes(layout)
    if n_drawn == 1:
        notes += other_panels(layout)
    lines += [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join(lines)
