"""The report's two pictures, as HTML: a sweep's curve, and which values lose rows to which."""

from __future__ import annotations

from typing import Any

from spark_bcs.report.markup import text

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 420, 220, 48, 16, 12, 38
_MOST_LABELS = 8
_MOST_VALUES = 12
_LABEL_CHARACTERS = 24


def curve(thresholds: list[float], lines: dict[str, list[float]]) -> str:
    """Each line has a share for each threshold. The first is solid, and the second dashed."""
    highest = max(max(map(max, lines.values())), 0.001)
    span = thresholds[-1] - thresholds[0]
    places = [(one - thresholds[0]) / span if span else 0.5 for one in thresholds]
    across = [_LEFT + place * (_WIDTH - _LEFT - _RIGHT) for place in places]

    def down(share: float) -> float:
        return _HEIGHT - _BOTTOM - share / highest * (_HEIGHT - _TOP - _BOTTOM)

    shapes = []
    for share in (0, highest / 2, highest):
        shapes.append(f'<path class="grid" d="M{_LEFT} {down(share):.1f}H{_WIDTH - _RIGHT}"/>')
        shapes.append(f'<text x="{_LEFT - 6}" y="{down(share) + 4:.1f}" text-anchor="end">{share:.1%}</text>')
    step = -(-len(thresholds) // _MOST_LABELS)
    for x, threshold in zip(across[::step], thresholds[::step]):
        shapes.append(f'<text x="{x:.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{threshold:g}</text>')
    shapes.append(f'<text x="{(_LEFT + _WIDTH - _RIGHT) / 2}" y="{_HEIGHT - 4}" text-anchor="middle">threshold</text>')
    for number, (name, shares) in enumerate(lines.items()):
        points = [(f"{x:.1f}", f"{down(share):.1f}") for x, share in zip(across, shares)]
        dots = "".join(f'<circle cx="{x}" cy="{y}" r="3"/>' for x, y in points)
        key = f'<text x="{_WIDTH - _RIGHT}" y="{_TOP + 16 + 16 * number}" text-anchor="end">{text(name)}</text>'
        shapes.append(f'<g class="line{number}"><polyline points="{" ".join(map(",".join, points))}"/>{dots}{key}</g>')
    about = f'role="img" aria-label="What each threshold removes" viewBox="0 0 {_WIDTH} {_HEIGHT}"'
    return f"<svg {about}>{''.join(shapes)}</svg>"


def losses(breakdown: dict[str, Any]) -> str:
    """A table, shaded by the share of its rows that the value on the left lost to the one above."""
    values = breakdown["values"][:_MOST_VALUES]
    counts = {(one["value"], one["to"], one["in_reference"]): one["rows"] for one in breakdown["losses"]}
    keepers = [(one["value"], False) for one in values]
    if any(in_reference for _, _, in_reference in counts):
        keepers.append((None, True))
    heads = "".join(f"<th>{'the reference' if is_reference else shown(value)}</th>" for value, is_reference in keepers)
    rows = []
    for one in values:
        lost = (counts.get((one["value"], *keeper), 0) for keeper in keepers)
        whole = max(one["rows"], 1)
        cells = "".join(f'<td style="--share:{(count / whole) ** 0.5:.2f}">{count:,}</td>' for count in lost)
        rows.append(f"<tr><th>{shown(one['value'])}</th>{cells}</tr>")
    return f'<div class="wide"><table class="losses"><tr><th>lost ↓ to →</th>{heads}</tr>{"".join(rows)}</table></div>'


def shown(value: str | None) -> str:
    if value is None:
        return "<i>null</i>"
    return text(value if len(value) <= _LABEL_CHARACTERS else f"{value[:_LABEL_CHARACTERS]}…")
