"""Writing files so that a failure or Ctrl-C leaves what was there before."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from cfda_jax.aliases import FilePath

_DRAFTS = f".*.{'[0-9a-f]' * 8}.part"


def _lock(file: IO[bytes]) -> None:
    """The system lets go when the process ends, however it does. Windows deletes no open file anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_orphans(folder: Path) -> None:
    """The drafts of processes that were killed."""
    for draft in folder.glob(_DRAFTS):
        with suppress(OSError):
            with draft.open("rb+") as file:
                _lock(file)
            draft.unlink()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place once the block has ended well."""
    target = Path(path).expanduser()
    if target.match(_DRAFTS) and target.exists():
        # Another block has made it, whose lock would be lost with the file.
        yield target
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to write {target.name} in. Create it first.")
    _remove_orphans(target.parent)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("wb") as held:
            with suppress(OSError):  # some network drives have no locks
                _lock(held)
            yield draft
            os.fsync(held.fileno())
            if sys.platform == "win32":
                held.close()
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
