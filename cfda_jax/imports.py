"""Loads heavy modules on first use, one thread at a time."""

import threading
import time
from collections.abc import Callable
from typing import Any

import lazy_loader

IMPORTED_AT = time.time()
"""When the package began to load. A source file that has changed since may differ from the code that runs."""

IMPORTING = threading.RLock()
"""Hold this lock for an import inside a function, and never while a module loads, which could deadlock.

Two threads that entered a library's cycle of imports at different places would fail.
"""


def attach_public_names(package: str, file: str) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """Give a package's `__getattr__`, `__dir__` and `__all__`, for the names that its `__init__.pyi` lists."""
    load, list_names, names = lazy_loader.attach_stub(package, file)

    def load_in_turn(name: str) -> Any:
        with IMPORTING:
            return load(name)

    return load_in_turn, list_names, names
