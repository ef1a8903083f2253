"""Writing files so that a failure or Ctrl-C leaves what was there before."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cfda_jax.aliases import FilePath


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary file beside `path`, which takes its place once the block has ended well."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to write {target.name} in. Create it first.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
