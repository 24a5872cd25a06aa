"""What a run on stored sketches says about its scores: their error, and the rows whose sketches are too short."""

from __future__ import annotations

from typing import Any

from spark_bcs.errors import EstimateWarning
from spark_bcs.kernels.stored.kinds import MOST_ERROR, SketchKind


def described(
    kind: SketchKind, threshold: float, largest_size: int, too_short: int, singles: int = 0
) -> dict[str, Any]:
    """For the report. The error is that of the largest set that was scored."""
    scored = min(largest_size, kind.largest_set(threshold))
    return {
        "method": kind.method,
        "num_bits": kind.num_bits,
        "threshold": threshold,
        "standard_error": round(kind.error(scored, threshold), 4),
        "too_short": too_short,
        "num_bits_needed": kind.bits_for(largest_size, threshold) if too_short else None,
        "sets_of_one": 0 if kind.value_bits else singles,
    }


def sentence(about: dict[str, Any]) -> str:
    return (
        f"estimates from sketches of {about['num_bits']:,} bits, "
        f"with a standard error of up to {about['standard_error']:.3f} at {about['threshold']:g}"
    )


def warnings(kind: SketchKind, about: dict[str, Any]) -> list[tuple[str, type[Warning]]]:
    found = [_on_too_short(kind, about)] if about["too_short"] else []
    if about["sets_of_one"] ** 2 > 2 * kind.num_bits:  # then two of them are likely to have one bit
        found.append(
            f"{about['sets_of_one']:,} rows have a set of one element, whose sketch is one of {kind.num_bits:,} bits, "
            "so different ones may have matched by chance; compare those rows by their sets"
        )
    return [(message, EstimateWarning) for message in found]


def _on_too_short(kind: SketchKind, about: dict[str, Any]) -> str:
    needed = about["num_bits_needed"]
    way_out = f"num_hashes={needed // kind.value_bits} ({needed:,} bits)" if kind.value_bits else f"num_bits={needed}"
    return (
        f"{about['too_short']:,} row(s) matched only equal sketches, since theirs are too short: at threshold "
        f"{about['threshold']:g} the standard error would pass {MOST_ERROR}; compress again with {way_out} or more"
    )
