"""The report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from typing import Any

from spark_bcs.corpus import estimates
from spark_bcs.report import audit, other_columns, pictures
from spark_bcs.report.markup import STYLE, bars, figures, line, marked, table, text

_COUNTS = {"rows": "rows in", "kept": "kept", "removed": "removed", "spared": "spared, and kept"}
_COUNTS |= {"trimmed": "trimmed, and kept", "emptied": "lost everything", "cut_bytes": "bytes cut"}
_COUNTS |= {"removed_bytes": "bytes removed", "text_bytes": "bytes in"}
_COUNTS |= {"empty": "blank, kept", "bad_records": "set aside"}
_COUNTS |= {"items_found": "items found", "clusters": "clusters", "largest_cluster": "rows in the largest"}
_ABOUT = ["column", "media_columns", "id_column", "keep", "against", "keys", "scores", "reference_scores", "kernels"]
_ABOUT += ["engine", "spark", "version"]
_MOST_BARS = 11
_MOST_VALUES = 30


def _by_score(bins: list[dict[str, int]], highest: str) -> dict[str, float]:
    if not bins:
        return {}
    lowest = bins[0]["percent"]
    step = next(step for step in (1, 2, 5, 10) if (100 - lowest // step * step) // step < _MOST_BARS)
    found: dict[str, float] = {}
    for start in range(lowest // step * step, 101, step):
        label = highest if start == 100 else f"{start / 100:.2f} to {(start + step) / 100:.2f}"
        found[label] = sum(one["count"] for one in bins if start <= one["percent"] < start + step)
    return found


def _size_label(up_to: int) -> str:
    return "2" if up_to == 2 else f"{up_to // 2 + 1:,} to {up_to:,}"


def _keeper(row: dict[str, Any], key: str = "duplicate_of") -> str:
    name = "a row" if row[key] is None else row[key]
    return f"{name} (reference)" if row["in_reference"] else str(name)


def _score(row: dict[str, Any]) -> str:
    return f"Jaccard {row['jaccard']:.4f}" if "jaccard" in row else f"containment {row['containment']:.4f}"


def _pair(row: dict[str, Any]) -> str:
    heading = line([f"kept: {_keeper(row)}", f"removed: {row['id']}, {_score(row)}"], "th")
    cells = marked(row["pieces"], 0, "ins") + marked(row["pieces"], 1, "del") if "pieces" in row else ""
    return f'<table class="pair">{heading}<tr>{cells}</tr></table>'


def _spared_pair(row: dict[str, Any]) -> str:
    names = [f"similar to: {_keeper(row, 'similar_to')}", f"spared: {row['id']}, {_score(row)}"]
    cells = marked(row["pieces"], 0, "ins") + marked(row["passage"], 0, "mark") if "passage" in row else ""
    return f'<table class="pair">{line(names, "th")}<tr>{cells}</tr></table>'


def _on_spared(rows: list[dict[str, Any]]) -> list[str]:
    if not rows:
        return []
    reason = "These reach the threshold, and stay because each has a passage of its own. --no-spare removes them."
    return [f"<h2>The most similar spared rows</h2><p>{reason}</p>", *map(_spared_pair, rows)]


def _on_other_columns(differing: list[dict[str, Any]]) -> str:
    if not differing:
        return ""
    rows = [[one["column"], one["rows"]] for one in differing]
    counts = table("Other columns that differ", ["column", "removed rows that differ from their kept row"], rows)
    return f"{counts}<p>{text(other_columns.ADVICE)}.</p>"


def _share(part: int, whole: int) -> str:
    return f"{part:,} ({part / max(whole, 1):.1%})"


def _on_values(breakdown: dict[str, Any]) -> str:
    values = breakdown["values"]
    rows = [
        [
            pictures.shown(one["value"]),
            f"{one['rows']:,}",
            _share(one["removed"], one["rows"]),
            f"{one['bytes']:,}",
            _share(one["removed_bytes"], one["bytes"]),
        ]
        for one in values[:_MOST_VALUES]
    ]
    more = '<p class="dim">These are the commonest values. report.json has more.</p>' if len(values) > len(rows) else ""
    counts = figures([breakdown["column"], "rows", "removed", "bytes", "bytes removed"], rows)
    name = text(breakdown["column"])
    return f"<h2>By {name}</h2>{counts}{more}<h2>Which {name} lost rows to which</h2>{pictures.losses(breakdown)}"


def _on_sweep(data: dict[str, Any]) -> list[str]:
    steps, totals = data["steps"], {"removed": data["rows"], "removed_bytes": data["text_bytes"]}
    shares = [[step[name] / max(total, 1) for step in steps] for name, total in totals.items()]
    rows = [
        [
            f"{step['threshold']:g}",
            *(_share(step[name], total) for name, total in totals.items()),
            f"{step['spared']:,}",
        ]
        for step in steps
    ]
    parts = [
        "<h2>What each threshold removes</h2>",
        pictures.curve([step["threshold"] for step in steps], dict(zip(("rows", "bytes"), shares))),
        figures(["threshold", "removed", "bytes removed", "spared"], rows),
    ]
    for step in steps:
        if step["pairs"]:
            parts += [f"<h2>The least alike that {step['threshold']:g} removes</h2>", *map(_pair, step["pairs"])]
    return parts


def _on_duplicates(data: dict[str, Any]) -> list[str]:
    closest = data["closest_removals"]
    largest = [[row["rows"], _keeper(row), row.get("excerpt", "")] for row in data["largest_clusters"]]
    title, highest = "Removals by similarity to the kept row", "1 (equal sets)"
    if data["settings"].get("measure") == "containment":
        title, highest = "Removals by the share of the row that the kept row has", "1 (all of it)"
    return [
        '<div class="columns">',
        bars(title, _by_score(data["similarity"], highest)),
        bars("Clusters by rows", {_size_label(one["up_to"]): one["count"] for one in data["cluster_sizes"]}),
        "</div>",
        *(_on_values(data[name]) for name in ("sources", "by") if name in data),
        _on_other_columns(data.get("differing_columns", [])),
        "<h2>The closest calls</h2>" if closest else "",
        *map(_pair, closest),
        *_on_spared(data["spared_rows"]),
        table("The largest clusters", ["rows", "kept", ""], largest),
    ]


def _item(row: dict[str, Any]) -> str:
    return f"{str(row['item_id'])[:80]}{' of ' if row['file'] else ''}{row['file']}"


def _match(row: dict[str, Any]) -> str:
    heading = line([f"item: {_item(row)}", f"row: {row['id']}, {_score(row)}"], "th")
    passage = marked(row.get("passage", []), 0, "mark")
    return f'<table class="pair">{heading}<tr><td>{text(row.get("item", ""))}</td>{passage}</tr></table>'


def _on_contamination(data: dict[str, Any]) -> list[str]:
    closest, names = data["closest_matches"], ("items", "too_short", "found", "rows")
    files = [[text(one["file"] or "the items"), *(f"{one[name]:,}" for name in names)] for one in data["items_files"]]
    top = [[row["rows"], _item(row), row.get("item", "")[:300]] for row in data["top_items"]]
    return [
        "<h2>Items</h2>",
        figures(["file", "items", "too short to look for inside a row", "found", "rows that have one"], files),
        bars("Matches by the share of the item that the row has", _by_score(data["containment"], "1 (all of it)")),
        "<h2>The matches nearest the threshold</h2>" if closest else "",
        *map(_match, closest),
        table("The items in the most rows", ["rows", "item", ""], top),
    ]


def _on_split(data: dict[str, Any]) -> list[str]:
    sides = [[name, one["rows"], f"{one['share']:.2%}", f"{one['wanted']:.2%}"] for name, one in data["sides"].items()]
    return [table("Sides", ["side", "rows", "share", "wanted"], sides)]


def _trimmed_row(row: dict[str, Any]) -> str:
    places = ", ".join(f"{start:,} to {end:,}" for start, end in row["cuts"])
    heading = line([f"row {row['id']}, cut at characters {places}"], "th")
    return f'<table class="pair">{heading}<tr>{marked(row.get("pieces", []), 0, "del")}</tr></table>'


def _repeated_passage(one: dict[str, Any]) -> str:
    heading = line([f"cuts: {one['cuts']:,}, of {one['bytes']:,} bytes each, first in row {one['copy_in']}"], "th")
    return f'<table class="pair">{heading}{line([one.get("excerpt", "")])}</table>'


def _on_cuts(data: dict[str, Any]) -> list[str]:
    emptied = [[str(one["id"]), one.get("excerpt", "")] for one in data["emptied_rows"]]
    return [
        f"<p><b>{data['cut_share']:.1%}</b> of the text's {data['text_bytes']:,} bytes was cut, "
        f"in {data['cuts']:,} places.</p>",
        "<h2>The most repeated passages</h2>" if data["top_passages"] else "",
        *map(_repeated_passage, data["top_passages"]),
        "<h2>Some rows, with their cuts marked</h2>" if data["trimmed_rows"] else "",
        *map(_trimmed_row, data["trimmed_rows"]),
        table("Some rows that lost everything, and were dropped", ["row", ""], emptied),
        _on_other_columns(data.get("differing_columns", [])),
    ]


# Each kind of report by a key that only it has.
_KINDS = {
    "closest_removals": ("Deduplication report", _on_duplicates),
    "closest_matches": ("Decontamination report", _on_contamination),
    "top_passages": ("Trimming report", _on_cuts),
    "steps": ("Threshold report", _on_sweep),
    "sides": ("Split report", _on_split),
}


def render(data: dict[str, Any]) -> str:
    title, findings = next(kind for key, kind in _KINDS.items() if key in data)
    shown = {name: label for name, label in _COUNTS.items() if data.get(name) or (name == "removed" and name in data)}
    counts = "".join(f"<p><b>{data[name]:,}</b>{label}</p>" for name, label in shown.items())
    remarks = [*([f"Audit: {audit.describe(data['audit'])}."] if "audit" in data else []), *data.get("notes", [])[:20]]
    if "sketches" in data:
        remarks.append(f"The scores are {estimates.sentence(data['sketches'])}.")
    remarks += [f"Read from version {one['version']} of the table {one['name']}." for one in data.get("tables", [])]
    if data.get("in_place"):
        remarks.append(
            "Deleted from the table, as its version {version}. To undo that: {undo}".format(**data["in_place"])
        )
    settings = {**data.get("settings", {}), **{name: data[name] for name in _ABOUT if name in data}}
    body = [
        f'<h1>{title}</h1><span class="dim">{text(data.get("input") or "")}</span>',
        f'<div class="counts">{counts}</div>',
        *(f'<p class="warning"><b>Warning:</b> {text(warning)}</p>' for warning in data.get("warnings", [])),
        *(f"<p>{text(remark)}</p>" for remark in remarks),
        *findings(data),
        '<div class="columns"><section><h2>Settings</h2><table>',
        *(line([name.replace("_", " "), value]) for name, value in settings.items() if value is not None),
        "</table></section>",
        bars("Seconds by stage", data.get("stage_seconds", {}), ",.1f"),
        "</div>",
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{STYLE}</style></head><body>{''.join(body)}</body></html>\n"
    )
