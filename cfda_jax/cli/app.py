"""The entry point: one message and exit status 2 for bad input, and never a traceback for it."""

import atexit
import gc
import json
import os
import re
import signal
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfda_jax.cli.arguments import parse
from cfda_jax.engine.progress import Stages, is_watched
from cfda_jax.errors import DataError, marking_ids, revealed

if TYPE_CHECKING:
    from cfda_jax.cli.results import Results


def cache_folder() -> Path:
    default = {"darwin": "~/Library/Caches", "win32": os.environ.get("LOCALAPPDATA", "~")}.get(sys.platform, "~/.cache")
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or default), "cfda-jax")


def keep_compilations() -> None:
    """Later runs load their kernels from the user's cache folder. Where that is not writable, each run compiles.

    JAX reads these variables when it is imported, which `describe` does only for the data that need it.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache_folder())
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def removed_from_cache(warning: str) -> bool:
    """JAX warns of an entry that it cannot read, compiles anew, and writes the result only where there is no entry."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '([\w<>.]+)'", warning)
    if not damaged:
        return False
    import jax

    with suppress(OSError):
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{damaged[1]}-*"):
            entry.unlink(missing_ok=True)
        return True
    return False


def _run(arguments: Namespace, argv: Sequence[str], said: list[str], owns_process: bool) -> "Results":
    if "jax" not in sys.modules:
        keep_compilations()
        if arguments.device == "cpu":
            # JAX would otherwise start on every GPU, and take most of its memory.
            os.environ["JAX_PLATFORMS"] = "cpu"
    from cfda_jax.cli.commands import run

    return run(arguments, argv, said, Stages(owns_process and not is_watched()))


class Terminated(KeyboardInterrupt):
    """A scheduler's request to end is met as Ctrl-C is, which removes the unfinished files."""


def _terminate(number: int, frame: object) -> None:
    raise Terminated


def main(argv: Sequence[str] | None = None) -> int:
    owns_process = argv is None
    if owns_process:
        # The process is ours alone. Looking for cycles among the libraries' objects would take a fifth of its time.
        gc.set_threshold(1 << 20)
        atexit.register(gc.freeze)
        signal.signal(signal.SIGTERM, _terminate)
    argv = sys.argv[1:] if argv is None else argv
    arguments, said = parse(argv), list[str]()

    def show(message: Any, *rest: Any, **more: object) -> None:
        if not removed_from_cache(str(message)) and str(message) not in said:
            said.append(str(message))
            print(f"Warning: {revealed(str(message))}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), marking_ids():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            outcome = _run(arguments, argv, said, owns_process)
        text = json.dumps(outcome.facts, default=str) if arguments.json else revealed("\n".join(outcome.lines))
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except DataError as error:
        print(revealed(f"Error: {error.cause} {error.flags or error.remedy}"), file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"Error: {error}. Check --out, and the space on its disk.", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: The memory is full. Try --stream, fewer --components or a smaller --basis.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as reason:
        status = 128 + (signal.SIGTERM if isinstance(reason, Terminated) else signal.SIGINT)
        print("Interrupted. Earlier results are as they were.", file=sys.stderr, flush=True)
        if owns_process:
            # A plain exit would wait for any thread that is still compiling.
            os._exit(status)
        return status
    return 0
