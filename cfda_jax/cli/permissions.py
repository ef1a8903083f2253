"""Who may read a command's results: nobody who may not read its input."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from cfda_jax.saving.drafts import ALL_RIGHTS, GROUP_SHIFT


class _Requirement(NamedTuple):
    """A right that someone must have on a file or a folder in order to read an input."""

    path: Path
    right: int
    """The bit that gives it to others."""


def nearest_existing(path: Path) -> Path:
    """Give the path itself if it exists, and otherwise its nearest parent that does."""
    return next(candidate for candidate in (path, *path.absolute().parents) if candidate.exists())


def _requirements(file: Path, results_folder: Path) -> Iterator[_Requirement]:
    """Yield what it takes to read a file: the right to read it, and to enter each folder on the way."""
    yield _Requirement(file, stat.S_IROTH)
    for parent in file.resolve().parents:
        # A folder that holds the results too keeps the same people from both.
        if not results_folder.is_relative_to(parent):
            yield _Requirement(parent, stat.S_IXOTH)


def _group_of_new_files(folder: Path) -> int:
    status = nearest_existing(folder).stat()
    inherits_group = status.st_mode & stat.S_ISGID or sys.platform == "darwin"
    return status.st_gid if inherits_group else os.getegid()


def widest_mode(inputs: Iterable[Path], folder: Path) -> int:
    """Give the permission bits that results in `folder` may have, so that only the inputs' readers get at them."""
    if sys.platform == "win32":
        return ALL_RIGHTS
    folder = folder.resolve()
    group_of_results = _group_of_new_files(folder)
    requirements: set[_Requirement] = set()
    for file in inputs:
        requirements.update(_requirements(file, folder))

    mode = ALL_RIGHTS
    for path, right in requirements:
        status = path.stat()
        admits_others = status.st_mode & right
        admits_group = status.st_mode & (right << GROUP_SHIFT)
        if admits_group and admits_others:
            continue
        mode &= ~stat.S_IRWXO
        if not admits_group or status.st_gid != group_of_results:
            mode &= ~stat.S_IRWXG
    return mode
