"""Column names match whatever their letter case and spacing."""

from __future__ import annotations


def plain_name(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").split()).casefold()


def matching_name(names: list[str], wanted: str) -> str | None:
    if wanted in names:
        return wanted
    alike = [name for name in names if plain_name(name) == plain_name(wanted)]
    return alike[0] if len(alike) == 1 else None
