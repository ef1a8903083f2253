"""The folder in which the commands keep compiled kernels for later runs."""

import os
import re
import tempfile
from pathlib import Path

from platformdirs import user_cache_path

_UNREADABLE_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(?P<kernel>[\w<>.]+)'")


def keep_compilations() -> None:
    """Turn on JAX's cache in the user's cache folder. Where that is not writable, each run compiles.

    This sets variables that JAX reads when it is imported, so it must come before that.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = user_cache_path("cfda-jax", appauthor=False, opinion=False)
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def remove_damaged_entry(warning: str) -> bool:
    """Remove the entry of the cache that a warning calls unreadable, and tell whether that has dealt with the warning.

    JAX compiles such a kernel anew, but writes the result only where there is no entry. So it would warn in every run.
    """
    match = _UNREADABLE_ENTRY.match(warning)
    if match is None:
        return False
    import jax

    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        for entry in folder.glob(f"{match['kernel']}-*"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True
