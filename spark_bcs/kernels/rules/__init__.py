"""What is scored, spared and kept.

Each rule is written once, in Python that numba compiles and that also runs as it is.
A rule loops over rows and pairs, and never over a set's elements. That is left to the primitives in `.pairs`.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType


def load(backend: str, name: str) -> ModuleType:
    """Imports a module of rules as part of the package `backend`, whose `.jit` and `.pairs` it then uses."""
    path = sys.modules[backend].__path__
    path.extend(folder for folder in __path__ if folder not in path)
    return importlib.import_module(f"{backend}.{name}")
