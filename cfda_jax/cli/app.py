"""The entry point. Bad input gets one message and exit status 2, and never a traceback."""

import atexit
import gc
import json
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from cfda_jax.cli.arguments import parse
from cfda_jax.engine.progress import Stages, is_watched
from cfda_jax.errors import DataError, marking_ids, revealed

if TYPE_CHECKING:
    from cfda_jax.cli.results import Results

SUCCESS = 0
REFUSED = 2
# Shells report a process that a signal has ended by this number plus the signal's.
SIGNALLED = 128


class Terminated(KeyboardInterrupt):
    """A scheduler's request to end. It is met as Ctrl-C is, which removes the unfinished files."""


def _raise_terminated(signal_number: int, frame: object) -> None:
    raise Terminated


def _configure_process() -> None:
    """Change the settings that only the owner of a process may change."""
    # Looking for cycles among the libraries' objects would take a fifth of a small job's time.
    gc.set_threshold(1 << 20)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, _raise_terminated)


def _configure_jax(device: str | None) -> None:
    """Choose JAX's platforms and keep its programs, unless the caller has loaded it and so has made these choices."""
    if "jax" in sys.modules:
        return
    if device == "cpu":
        # JAX would otherwise start on every GPU, and take most of its memory.
        os.environ["JAX_PLATFORMS"] = "cpu"
    from cfda_jax.engine.programs import keep_programs

    # The user has not asked for this, and a report is no place for it.
    warnings.filterwarnings("ignore", "No programs are kept")
    keep_programs()


@contextmanager
def _printing_warnings() -> Iterator[list[str]]:
    """Print each warning once, as it comes, and give the growing list of their texts."""
    printed: list[str] = []

    def print_once(message: Warning | str, *details: object, **named_details: object) -> None:
        text = str(message)
        if text in printed:
            return
        printed.append(text)
        print(f"Warning: {revealed(text)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = print_once
        yield printed


def _run(flags: Namespace, argv: Sequence[str], owns_process: bool) -> "Results":
    with _printing_warnings() as printed_warnings, marking_ids():
        _configure_jax(flags.device)
        # This loads pandas and more, for which --help should not wait.
        from cfda_jax.cli.commands import run

        stages = Stages(is_shown=owns_process and not is_watched())
        return run(flags, argv, printed_warnings, stages)


def _print_summary(results: "Results", as_json: bool) -> None:
    """Print the summary, with escapes for the letters that the terminal's encoding lacks."""
    text = json.dumps(results.facts, default=str) if as_json else revealed("\n".join(results.lines))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. Without `argv` it takes the process's arguments, and owns the process."""
    owns_process = argv is None
    if argv is None:
        argv = sys.argv[1:]
        _configure_process()
    flags = parse(argv)
    try:
        results = _run(flags, argv, owns_process)
        _print_summary(results, as_json=flags.json)
    except DataError as error:
        print(revealed(f"Error: {error.cause} {error.flags or error.remedy}"), file=sys.stderr)
        return REFUSED
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would fail again when it flushes the output at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"Error: {error}. Check --out, and the space on its disk.", file=sys.stderr)
        return REFUSED
    except MemoryError:
        print("Error: The memory is full. Try --stream, fewer --components or a smaller --basis.", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt as interruption:
        signal_number = signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT
        print("Interrupted. Earlier results are as they were.", file=sys.stderr, flush=True)
        if owns_process:
            # A plain exit would wait for any thread that is still compiling.
            os._exit(SIGNALLED + signal_number)
        return SIGNALLED + signal_number
    return SUCCESS
