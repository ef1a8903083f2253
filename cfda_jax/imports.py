"""Heavy modules load on first use. Threads that entered a library's cycle of imports at two places would fail."""

import threading

IMPORTING = threading.RLock()
"""Hold it for an import inside a function, and never while a module loads, which could deadlock."""
