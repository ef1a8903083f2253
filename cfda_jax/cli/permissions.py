"""Who may read a command's results: nobody who may not read its input."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())


def _guards(file: Path, folder: Path) -> Iterator[tuple[Path, int]]:
    """Yield the places that decide who can read a file, each with the right that it takes, as a bit for others."""
    yield file, stat.S_IROTH
    for parent in file.resolve().parents:
        # A folder that holds the results too keeps the same people from both.
        if not folder.is_relative_to(parent):
            yield parent, stat.S_IXOTH


def widest_mode(inputs: Iterable[Path], folder: Path) -> int:
    """Give the permission bits that results in `folder` may have, so that only the inputs' readers get at them."""
    if sys.platform == "win32":
        return 0o777
    folder = folder.resolve()
    existing = nearest_existing(folder).stat()
    inherits_group = existing.st_mode & stat.S_ISGID or sys.platform == "darwin"
    group_of_results = existing.st_gid if inherits_group else os.getegid()
    mode = 0o777
    for place, right in {guard for file in inputs for guard in _guards(file, folder)}:
        status = place.stat()
        admits_group = status.st_mode & (right << 3)
        if admits_group and status.st_mode & right:
            continue
        mode &= ~stat.S_IRWXO
        if not admits_group or status.st_gid != group_of_results:
            mode &= ~stat.S_IRWXG
    return mode
