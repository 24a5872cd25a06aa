"""Without numba, the rules run as they are."""

from __future__ import annotations

from typing import TypeVar

Value = TypeVar("Value")


def _unchanged(value: Value) -> Value:
    return value


helper = viewing_helper = kernel = frozen = _unchanged
u64 = int
