"""The report as one HTML page, with no script and nothing to fetch. Every value passes through `_text`."""

from __future__ import annotations

import html
from collections.abc import Iterable
from typing import Any

from spark_bcs.report import audit, other_columns

_STYLE = """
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
mark { background: #f2c94466; color: inherit }
"""
_COUNTS = {"rows": "rows in", "kept": "kept", "removed": "removed", "spared": "spared, and kept"}
_COUNTS |= {"trimmed": "trimmed, and kept", "emptied": "lost everything", "cut_bytes": "bytes cut"}
_COUNTS |= {"empty": "blank, kept", "bad_records": "set aside"}
_COUNTS |= {"items_found": "items found", "clusters": "clusters", "largest_cluster": "rows in the largest"}
_ABOUT = ["column", "media_columns", "id_column", "keep", "against", "keys", "scores", "reference_scores", "kernels"]
_ABOUT += ["engine", "spark", "version"]
_MOST_BARS = 11


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{item} {name}" for name, item in value.items()]
    return html.escape(", ".join(map(str, value)) if isinstance(value, list) else str(value))


def _row(cells: Iterable[Any], tag: str = "td") -> str:
    return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"


def _bars(title: str, values: dict[str, float], form: str = ",") -> str:
    if not values:
        return ""
    largest = max(values.values()) or 1
    rows = "".join(
        f'<tr><td>{_text(label)}</td><td><div style="width:{100 * value / largest:.1f}%"></div></td>'
        f"<td>{value:{form}}</td></tr>"
        for label, value in values.items()
    )
    return f'<section><h2>{title}</h2><table class="bars">{rows}</table></section>'


def _by_score(bins: list[dict[str, int]], highest: str) -> dict[str, float]:
    if not bins:
        return {}
    lowest = bins[0]["percent"]
    step = next(step for step in (1, 2, 5, 10) if (100 - lowest // step * step) // step < _MOST_BARS)
    bars: dict[str, float] = {}
    for start in range(lowest // step * step, 101, step):
        label = highest if start == 100 else f"{start / 100:.2f} to {(start + step) / 100:.2f}"
        bars[label] = sum(one["count"] for one in bins if start <= one["percent"] < start + step)
    return bars


def _size_label(up_to: int) -> str:
    return "2" if up_to == 2 else f"{up_to // 2 + 1:,} to {up_to:,}"


def _keeper(row: dict[str, Any], key: str = "duplicate_of") -> str:
    name = "a row" if row[key] is None else row[key]
    return f"{name} (reference)" if row["in_reference"] else str(name)


def _side(pieces: list[list[Any]], side: int, mark: str) -> str:
    """Pieces end with whether they are marked."""
    marked = (f"<{mark}>{_text(one[side])}</{mark}>" if one[-1] else _text(one[side]) for one in pieces)
    return f"<td>{''.join(marked)}</td>"


def _score(row: dict[str, Any]) -> str:
    return f"Jaccard {row['jaccard']:.4f}" if "jaccard" in row else f"containment {row['containment']:.4f}"


def _pair(row: dict[str, Any]) -> str:
    heading = _row([f"kept: {_keeper(row)}", f"removed: {row['id']}, {_score(row)}"], "th")
    cells = _side(row["pieces"], 0, "ins") + _side(row["pieces"], 1, "del") if "pieces" in row else ""
    return f'<table class="pair">{heading}<tr>{cells}</tr></table>'


def _spared_pair(row: dict[str, Any]) -> str:
    names = [f"similar to: {_keeper(row, 'similar_to')}", f"spared: {row['id']}, {_score(row)}"]
    cells = _side(row["pieces"], 0, "ins") + _side(row["passage"], 0, "mark") if "passage" in row else ""
    return f'<table class="pair">{_row(names, "th")}<tr>{cells}</tr></table>'


def _on_spared(rows: list[dict[str, Any]]) -> list[str]:
    if not rows:
        return []
    reason = "These reach the threshold, and stay because each has a passage of its own. --no-spare removes them."
    return [f"<h2>The most similar spared rows</h2><p>{reason}</p>", *map(_spared_pair, rows)]


def _on_other_columns(differing: list[dict[str, Any]]) -> str:
    if not differing:
        return ""
    rows = [[one["column"], one["rows"]] for one in differing]
    table = _table("Other columns that differ", ["column", "removed rows that differ from their kept row"], rows)
    return f"{table}<p>{_text(other_columns.ADVICE)}.</p>"


def _table(title: str, header: list[str], rows: list[list[Any]]) -> str:
    cells = ([f"{cell:,}" if type(cell) is int else cell for cell in row] for row in rows)
    return f"<h2>{title}</h2><table>{_row(header, 'th')}{''.join(map(_row, cells))}</table>" if rows else ""


def _on_duplicates(data: dict[str, Any]) -> list[str]:
    closest = data["closest_removals"]
    largest = [[row["rows"], _keeper(row), row.get("excerpt", "")] for row in data["largest_clusters"]]
    title, highest = "Removals by similarity to the kept row", "1 (equal sets)"
    if data["settings"].get("measure") == "containment":
        title, highest = "Removals by the share of the row that the kept row has", "1 (all of it)"
    return [
        '<div class="columns">',
        _bars(title, _by_score(data["similarity"], highest)),
        _bars("Clusters by rows", {_size_label(one["up_to"]): one["count"] for one in data["cluster_sizes"]}),
        "</div>",
        _on_other_columns(data.get("differing_columns", [])),
        "<h2>The closest calls</h2>" if closest else "",
        *map(_pair, closest),
        *_on_spared(data["spared_rows"]),
        _table("The largest clusters", ["rows", "kept", ""], largest),
    ]


def _item(row: dict[str, Any]) -> str:
    return f"{str(row['item_id'])[:80]}{' of ' if row['file'] else ''}{row['file']}"


def _match(row: dict[str, Any]) -> str:
    heading = _row([f"item: {_item(row)}", f"row: {row['id']}, {_score(row)}"], "th")
    passage = _side(row.get("passage", []), 0, "mark")
    return f'<table class="pair">{heading}<tr><td>{_text(row.get("item", ""))}</td>{passage}</tr></table>'


def _on_contamination(data: dict[str, Any]) -> list[str]:
    closest, names = data["closest_matches"], ("items", "too_short", "found", "rows")
    files = [[one["file"] or "the items", *(one[name] for name in names)] for one in data["items_files"]]
    top = [[row["rows"], _item(row), row.get("item", "")[:300]] for row in data["top_items"]]
    return [
        _table("Items", ["file", "items", "too short to look for inside a row", "found", "rows that have one"], files),
        _bars("Matches by the share of the item that the row has", _by_score(data["containment"], "1 (all of it)")),
        "<h2>The matches nearest the threshold</h2>" if closest else "",
        *map(_match, closest),
        _table("The items in the most rows", ["rows", "item", ""], top),
    ]


def _on_split(data: dict[str, Any]) -> list[str]:
    sides = [[name, one["rows"], f"{one['share']:.2%}", f"{one['wanted']:.2%}"] for name, one in data["sides"].items()]
    return [_table("Sides", ["side", "rows", "share", "wanted"], sides)]


def _trimmed_row(row: dict[str, Any]) -> str:
    places = ", ".join(f"{start:,} to {end:,}" for start, end in row["cuts"])
    heading = _row([f"row {row['id']}, cut at characters {places}"], "th")
    return f'<table class="pair">{heading}<tr>{_side(row.get("pieces", []), 0, "del")}</tr></table>'


def _on_cuts(data: dict[str, Any]) -> list[str]:
    passages = [
        [one["cuts"], str(one["copy_in"]), one["bytes"], one.get("excerpt", "")] for one in data["top_passages"]
    ]
    emptied = [[str(one["id"]), one.get("excerpt", "")] for one in data["emptied_rows"]]
    return [
        f"<p><b>{data['cut_share']:.1%}</b> of the text's {data['text_bytes']:,} bytes was cut, "
        f"in {data['cuts']:,} places.</p>",
        _table("The most repeated passages", ["cuts", "first in row", "bytes", ""], passages),
        "<h2>Some rows, with their cuts marked</h2>" if data["trimmed_rows"] else "",
        *map(_trimmed_row, data["trimmed_rows"]),
        _table("Some rows that lost everything, and were dropped", ["row", ""], emptied),
    ]


# Each kind of report by a key that only it has.
_KINDS = {
    "closest_removals": ("Deduplication report", _on_duplicates),
    "closest_matches": ("Decontamination report", _on_contamination),
    "top_passages": ("Trimming report", _on_cuts),
    "sides": ("Split report", _on_split),
}


def render(data: dict[str, Any]) -> str:
    title, findings = next(kind for key, kind in _KINDS.items() if key in data)
    shown = {name: label for name, label in _COUNTS.items() if data.get(name) or (name == "removed" and name in data)}
    counts = "".join(f"<p><b>{data[name]:,}</b>{label}</p>" for name, label in shown.items())
    remarks = [*([f"Audit: {audit.describe(data['audit'])}."] if "audit" in data else []), *data.get("notes", [])[:20]]
    remarks += [f"Read from version {one['version']} of the table {one['name']}." for one in data.get("tables", [])]
    if data.get("in_place"):
        remarks.append(
            "Deleted from the table, as its version {version}. To undo that: {undo}".format(**data["in_place"])
        )
    settings = {**data.get("settings", {}), **{name: data[name] for name in _ABOUT if name in data}}
    body = [
        f'<h1>{title}</h1><span class="dim">{_text(data.get("input") or "")}</span>',
        f'<div class="counts">{counts}</div>',
        *(f'<p class="warning"><b>Warning:</b> {_text(warning)}</p>' for warning in data.get("warnings", [])),
        *(f"<p>{_text(remark)}</p>" for remark in remarks),
        *findings(data),
        '<div class="columns"><section><h2>Settings</h2><table>',
        *(_row([name.replace("_", " "), value]) for name, value in settings.items() if value is not None),
        "</table></section>",
        _bars("Seconds by stage", data.get("stage_seconds", {}), ",.1f"),
        "</div>",
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body>{''.join(body)}</body></html>\n"
    )
