"""A report as text and as HTML."""

import textwrap
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from .style import number, without_formulas

_WIDTH = 88


class Section(NamedTuple):
    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    warnings: list[str]


class Report:
    """What was estimated, from what, and how well: to print, or for a notebook."""

    def __init__(self, sections: list[Section]) -> None:
        self._sections = sections

    def __repr__(self) -> str:
        return "\n\n".join(map(_text, self._sections))

    def _repr_html_(self) -> str:
        return "".join(map(_html, self._sections))


_STYLE: dict[str, Any] = {
    "float_format": number,
    "formatters": {"p_value": lambda p: "<0.0001" if p < 1e-4 else f"{p:.4f}"},
    "na_rep": "",
    "index_names": False,
}


def _text(section: Section) -> str:
    indent = 2 + max(map(len, section.facts), default=0)
    facts = [_wrapped(name.ljust(indent), text) for name, text in section.facts.items()]
    blocks = [[section.title, "=" * min(len(section.title), _WIDTH), *facts]]
    if section.warnings:
        blocks.append(
            ["Warnings", *(_wrapped("- ", text) for text in section.warnings)]
        )
    for title, table in section.tables.items():
        body = table.to_string(**_STYLE)
        blocks.append([title, *map(str.rstrip, body.splitlines())])
    return "\n\n".join("\n".join(lines) for lines in blocks)


def _wrapped(margin: str, text: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=margin, subsequent_indent=" " * len(margin)
    )


def _html(section: Section) -> str:
    left = 'style="text-align:left"'
    parts = [f"<h4>{escape(section.title)}</h4><table>"]
    parts += [
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in section.facts.items()
    ]
    parts.append("</table>")
    if section.warnings:
        items = "".join(f"<li>{escape(text)}</li>" for text in section.warnings)
        parts.append(f"<p><b>Warnings</b></p><ul>{items}</ul>")
    for title, table in section.tables.items():
        body = table.to_html(**_STYLE)
        parts.append(f"<p><b>{escape(title)}</b></p>{body}")
    return without_formulas("".join(parts))
