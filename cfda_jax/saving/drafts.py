"""Writing files so that a failure or Ctrl-C leaves what was there before.

A file is written as a hidden draft beside its target, and is then renamed, which is atomic within one folder.
"""

import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Self

from cfda_jax.data.aliases import FilePath

OWNER_ONLY = 0o600
# A new file gets this mode, less what the umask takes away.
NEW_FILE = 0o666
ALL_RIGHTS = 0o777
# The rights of a file's group lie so many bits above those of others.
GROUP_SHIFT = 3

_RANDOM_BYTES = 4
_DRAFT_PATTERN = f".*.{'[0-9a-f]' * 2 * _RANDOM_BYTES}.part"


def mode_of(path: Path) -> int:
    """Give a file's permission bits."""
    return stat.S_IMODE(path.stat().st_mode)


def refuse_folder(target: Path) -> None:
    """Raise if a folder stands where a file is to be written."""
    if target.is_dir():
        raise IsADirectoryError(f"{target} cannot be written, because a folder has that name")


def _hidden_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(_RANDOM_BYTES)}.{suffix}")


def _lock(file: IO[bytes]) -> None:
    """Mark a draft as being written, until the process ends in whatever way. Raise OSError if it is marked already.

    Windows has no such locks, but lets nobody remove a file that is open.
    """
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_orphans(folder: Path) -> None:
    """Remove the drafts of processes that were killed, which are those that nobody has locked."""
    for draft in folder.glob(_DRAFT_PATTERN):
        with suppress(OSError):
            with draft.open("rb+") as file:
                _lock(file)
            draft.unlink()


class Draft:
    """A hidden file beside `target`, which is removed at the end of a `with` block unless it has been renamed.

    `mode` is the most that it may have, as in `os.open`.
    """

    def __init__(self, target: Path, mode: int) -> None:
        _remove_orphans(target.parent)
        self.target = target
        self.path = _hidden_beside(target, "part")
        self._mode = mode

    def __enter__(self) -> Self:
        # `tempfile` makes every file private. A new file must get what the umask or its folder's default access list
        # allows, and the system applies these only when it creates the file.
        self._file = open(self.path, "xb", opener=partial(os.open, mode=self._mode))
        with suppress(OSError):  # some network drives have no locks
            _lock(self._file)
        return self

    def __exit__(self, *failure: object) -> None:
        self._file.close()
        self.path.unlink(missing_ok=True)

    def copy_permissions(self, widest_mode: int = ALL_RIGHTS) -> None:
        """Give the draft the group and the mode of the file that it will replace, within the bits of `widest_mode`."""
        if sys.platform == "win32":
            return
        replaced = self.target.stat()
        mode = replaced.st_mode & widest_mode
        rights_of_group = (mode & stat.S_IRWXG) >> GROUP_SHIFT
        rights_of_others = mode & stat.S_IRWXO
        if rights_of_group != rights_of_others:
            try:
                os.chown(self.path, -1, replaced.st_gid)
            except OSError:
                # The group's rights were meant for other people than those of the draft's group.
                mode &= ~stat.S_IRWXG
        with suppress(OSError):  # some drives have no modes
            self.path.chmod(mode)

    def finish(self) -> None:
        """Put the content on the disk, ready to be renamed."""
        os.fsync(self._file.fileno())
        if sys.platform == "win32":
            # Windows renames no open file.
            self._file.close()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a temporary file beside `path`, which takes its place and its mode once the block has ended well."""
    target = Path(path).expanduser()
    if target.match(_DRAFT_PATTERN) and target.exists():
        # It is a draft itself, whose lock would be lost with the file.
        yield target
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to write {target.name} in. Create it first.")
    with Draft(target, OWNER_ONLY if target.exists() else NEW_FILE) as draft:
        yield draft.path
        if target.exists():
            draft.copy_permissions()
        draft.finish()
        draft.path.replace(target)


def _restore(backup: Path, path: Path) -> None:
    if os.path.lexists(backup):
        backup.replace(path)


def replace_together(replacements: Mapping[Path, Path], removals: Iterable[Path] = ()) -> None:
    """Put each draft in its target's place and remove some files, or else change nothing.

    `replacements` maps targets to drafts. The old files are first moved aside, which fails for those that cannot be
    replaced, and are moved back if anything fails.
    """
    old_files = [path for path in (*replacements, *removals) if os.path.lexists(path)]
    for path in old_files:
        refuse_folder(path)
    backups = {path: _hidden_beside(path, "old") for path in old_files}
    with ExitStack() as undo:
        # Each step's undoing is noted before the step, since Ctrl-C may come between the two.
        for path, backup in backups.items():
            undo.callback(_restore, backup, path)
            path.replace(backup)
        for target, draft in replacements.items():
            undo.callback(target.unlink, missing_ok=True)
            draft.replace(target)
        undo.pop_all()
    for backup in backups.values():
        backup.unlink()
