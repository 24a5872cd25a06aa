"""The pieces of HTML that reports are made of. Every value passes through `text`."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

STYLE = """
:root { color-scheme: light dark; --line: #8884; --bar: #3b7dd8; --dim: #777 }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin: 0; font-size: 1.6rem } h2 { font-size: 1.1rem; margin: 1.8rem 0 .5rem }
p, td { overflow-wrap: anywhere } .dim { color: var(--dim) }
.counts, .columns { display: flex; flex-wrap: wrap; gap: 0 2.5rem } .columns > * { flex: 1 1 20rem }
.counts b { display: block; font-size: 1.8rem }
.warning { border-left: 4px solid #e5534b; background: #e5534b22; padding: .6rem .8rem }
table { border-collapse: collapse; width: 100% }
td, th { text-align: left; vertical-align: top; padding: .25rem .5rem; border-bottom: 1px solid var(--line) }
.bars td { border: 0; padding: 1px .5rem 1px 0; white-space: nowrap; font-size: .87rem }
.bars td:nth-child(2) { width: 100% } .bars td:last-child { text-align: right }
.bars div { background: var(--bar); height: .8rem; margin-top: .2rem; border-radius: 2px }
td:nth-child(2) { min-width: 9rem }
.pair { table-layout: fixed; margin-bottom: 1rem } .pair td { border: 0; font-size: .9rem; unicode-bidi: plaintext }
del { background: #e5534b55; text-decoration: none } ins { background: #2ea04355; text-decoration: none }
.wide { overflow-x: auto } .wide td, .wide th { overflow-wrap: normal; white-space: nowrap; min-width: 0 !important }
.figures td + td, .figures th + th { text-align: right }
.losses { width: auto } .losses td { text-align: right; background: rgb(59 125 216 / var(--share)) }
svg { width: 100%; max-width: 40rem; font-size: 12px; fill: currentColor } .grid { stroke: var(--line) }
polyline { fill: none; stroke: currentColor; stroke-width: 2 }
.line0 { color: var(--bar); fill: var(--bar) } .line1 { color: #c77700; fill: #c77700 }
.line1 polyline { stroke-dasharray: 5 4 }
mark { background: #f2c94466; color: inherit }
"""


def text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{item} {name}" for name, item in value.items()]
    return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))


def line(cells: Iterable[Any], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"


def bars(title: str, values: dict[str, float], form: str = ",") -> str:
    if not values:
        return ""
    largest = max(values.values()) or 1
    rows = "".join(
        f'<tr><td>{text(label)}</td><td><div style="width:{100 * value / largest:.1f}%"></div></td>'
        f"<td>{value:{form}}</td></tr>"
        for label, value in values.items()
    )
    return f'<section><h2>{title}</h2><table class="bars">{rows}</table></section>'


def marked(pieces: list[list[Any]], side: int, mark: str) -> str:
    """Pieces end with whether they are marked."""
    spelt = (f"<{mark}>{text(one[side])}</{mark}>" if one[-1] else text(one[side]) for one in pieces)
    return f"<td>{''.join(spelt)}</td>"


def table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    cells = ([f"{cell:,}" if type(cell) is int else cell for cell in row] for row in rows)
    return f"<h2>{title}</h2><table>{line(header, 'th')}{''.join(map(line, cells))}</table>" if rows else ""


def figures(header: list[str], rows: list[list[str]]) -> str:
    """A table of numbers, whose cells are HTML already. It scrolls where the page is narrow."""
    cells = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="wide"><table class="figures">{line(header, "th")}{cells}</table></div>'
