"""Pieces of HTML. Every function here takes plain text, and escapes it."""

from __future__ import annotations

import html
import re
from collections.abc import Iterable

from rareflow.report.summary import Lines, Table

# Controls, lone surrogates, and the marks that would make text read in another order than it has.
_UNSHOWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def showable(text: str) -> str:
    return _UNSHOWABLE.sub("\ufffd", text)


def escape(text: str) -> str:
    return html.escape(showable(text))


def element(tag: str, text: str, css_class: str = "") -> str:
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{tag}{attribute}>{escape(text)}</{tag}>"


def bullets(sentences: Iterable[str], css_class: str) -> str:
    items = "".join(element("li", sentence) for sentence in sentences)
    return f'<ul class="{css_class}">{items}</ul>' if items else ""


def facts(lines: Lines) -> str:
    # A notebook has no style sheet of ours, and aligns cells to the right.
    left = 'style="text-align:left"'
    rows = "".join(
        f'<tr><th scope="row" {left}>{escape(label)}</th><td {left}>{escape(value)}</td></tr>'
        for label, value in lines
    )
    return f'<table class="facts">{rows}</table>' if rows else ""


def table(data: Table) -> str:
    header = "".join(element("th", title) for title in data.header)
    rows = "\n".join(f"<tr>{''.join(element('td', cell) for cell in row)}</tr>" for row in data.rows)
    style = f" {data.kind}" * (data.kind in ("inputs", "signatures", "targets"))
    caveat = element("p", data.caveat, "note caveat") if data.caveat else ""
    return (
        f'<table class="numbers{style}"><thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>{caveat}'
    )
