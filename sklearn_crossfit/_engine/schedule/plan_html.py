"""The first panel of a plan, as HTML with an inline drawing."""

from html import escape

from .diagram import FILL, LETTER_COLOUR, Diagram, describe_panel
from .layout import Layout
from .plan_text import MAX_FOLDS_DRAWN, headline, other_panels

# In pixels. The font is monospaced, so that the width of a name is known.
_CELL, _LETTER, _TOP, _RADIUS = 28, 8, 40, 4
_STROKE = 'fill="none" stroke="currentColor"'  # follows a dark theme too
_DASHES = {False: "", True: ' stroke-dasharray="4 3"'}


def plan_html(layout: Layout, n_fits: int) -> str:
    diagram = describe_panel(layout, 0)
    lines = [
        f'<span style="background:{FILL[mark]};color:{LETTER_COLOUR[mark]};'
        f'padding:0 6px">{mark}</span> {text}'
        for mark, text in diagram.captions.items()
    ]
    lines += [
        f'<svg width="24" height="8"><path d="M0 4H24" {_STROKE}{_DASHES[kind]}/></svg>'
        f" {text}"
        for kind, text in diagram.arrow_captions.items()
    ]
    lines += [*map(_text, diagram.notes), *other_panels(layout)]
    return (
        f"<div><b>{headline(layout, n_fits)}</b>"
        f'<div style="overflow:auto;max-height:40em">{_drawing(diagram)}</div>'
        f'<div style="font-size:90%;line-height:1.6">{"<br>".join(lines)}</div></div>'
    )


def _text(name: str) -> str:
    # In an element of its own, a dollar sign starts no formula in a notebook.
    return escape(name).replace("$", "<span>$</span>")


def _drawing(diagram: Diagram) -> str:
    margin = _LETTER * max(len(row.name) for row in diagram.rows)
    grid = margin + _CELL * diagram.n_columns + _LETTER
    grid_width = _CELL * min(diagram.n_folds, MAX_FOLDS_DRAWN)
    fold = grid_width / diagram.n_folds
    nodes = [
        (margin + _CELL * (row.column + 0.5), _TOP + _CELL * (position + 0.5))
        for position, row in enumerate(diagram.rows)
    ]
    parts = [_label("folds in panel 0", grid, 10, "start")]
    parts += [
        _label(f, grid + fold * (x + 0.5), _TOP - 10) for x, f in diagram.ticks.items()
    ]
    for row, (x, y) in zip(diagram.rows, nodes, strict=True):
        parts += [
            _label(escape(row.name), margin, y, "end"),
            f'<path d="M{margin + 4} {y:g}H{grid}" {_STROKE} opacity="0.12"/>',
            f'<circle cx="{x:g}" cy="{y:g}" r="{_RADIUS}"/>',
        ]
        for start, width, mark, letter in row.bars:
            left, size = grid + fold * start, fold * width
            parts.append(
                f'<rect x="{left:g}" y="{y - _CELL / 2 + 2:g}" height="{_CELL - 4}" '
                f'width="{max(size - 2, 2):g}" fill="{FILL[mark]}"/>'
            )
            if letter:
                text = _label(letter, left + size / 2 - 1, y)
                parts.append(f'<g fill="{LETTER_COLOUR[mark]}">{text}</g>')
    parts += [_arrow(nodes[a], nodes[b], nested) for a, b, nested in diagram.arrows]
    return (
        f'<svg width="{grid + max(grid_width, 16 * _LETTER)}" '
        f'height="{_TOP + _CELL * len(nodes) + 4}" fill="currentColor" '
        f'style="font:13px monospace;max-width:none">{"".join(parts)}</svg>'
    )


def _label(text: object, x: float, y: float, anchor: str = "middle") -> str:
    return f'<text x="{x:g}" y="{y + 4:g}" text-anchor="{anchor}">{text}</text>'


def _arrow(start: tuple[float, float], end: tuple[float, float], nested: bool) -> str:
    (x0, y0), (x1, y1) = start, end
    tip = y1 - _RADIUS
    return (
        f'<path d="M{x0:g} {y0:g}Q{x1:g} {y0:g} {x1:g} {tip - 6:g}" '
        f'{_STROKE}{_DASHES[nested]}/><path d="M{x1:g} {tip:g}l-3 -7h6z"/>'
    )
