"""Holding sets that arrive a few at a time."""

from __future__ import annotations

import tempfile
import threading

import numpy as np

from spark_bcs.kernels.ragged import Ragged

_ELEMENTS_A_WRITE = 1 << 13  # Linux later maps as much at a time as was written at a time


class SetStore:
    """Holds sets in memory up to `budget` bytes, and past that in a temporary file."""

    def __init__(self, budget: int) -> None:
        self._memory = np.empty(budget // 8, np.uint64)  # its pages cost nothing until they are written
        self._used = 0
        self._file = tempfile.SpooledTemporaryFile(1)  # noqa: SIM115
        self._spilled = False
        self._adding = threading.Lock()

    def add(self, sets: Ragged) -> np.ndarray:
        """Returns where each set stands in `elements`. Several threads may call it."""
        with self._adding:
            return self._add(sets)

    def _add(self, sets: Ragged) -> np.ndarray:
        starts, end = self._used + sets.offsets[:-1], self._used + len(sets.values)
        if end > len(self._memory) and not self._spilled:
            self._file.rollover()
            self._write(self._memory[: self._used])
            self._memory, self._spilled = np.empty(0, np.uint64), True
        if self._spilled:
            self._write(sets.values)
        else:
            self._memory[self._used : end] = sets.values
        self._used = end
        return starts

    def _write(self, values: np.ndarray) -> None:
        for start in range(0, len(values), _ELEMENTS_A_WRITE):
            self._file.write(values[start : start + _ELEMENTS_A_WRITE].data)

    def elements(self) -> np.ndarray:
        if not self._spilled:
            return self._memory
        self._file.flush()
        return np.asarray(np.memmap(self._file, np.uint64, "r"))

    def close(self) -> None:
        self._file.close()
