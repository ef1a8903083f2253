"""Writing files so that a failure or Ctrl-C leaves what was there before."""

import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from cfda_jax.data.aliases import FilePath

_DRAFTS = f".*.{'[0-9a-f]' * 8}.part"
OWNER_ONLY = 0o600


def _lock(file: IO[bytes]) -> None:
    """Mark a draft as being written, until the process ends in whatever way. Windows has no such locks."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_orphans(folder: Path) -> None:
    """Remove the drafts of processes that were killed."""
    for draft in folder.glob(_DRAFTS):
        with suppress(OSError):
            with draft.open("rb+") as file:
                _lock(file)
            draft.unlink()


def _hidden_beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.{suffix}")


def mode_of(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode)


class Draft:
    """A hidden file beside `target`, which is removed at the end of a `with` block unless it has been renamed.

    `mode` is the most that it may have, as in `os.open`.
    """

    def __init__(self, target: Path, mode: int = 0o666) -> None:
        _remove_orphans(target.parent)
        self.target = target
        self.path = _hidden_beside(target, "part")
        self._mode = mode

    def __enter__(self) -> "Draft":
        self._file = open(self.path, "xb", opener=lambda path, flags: os.open(path, flags, self._mode))
        with suppress(OSError):  # some network drives have no locks
            _lock(self._file)
        return self

    def __exit__(self, *failure: object) -> None:
        self._file.close()
        self.path.unlink(missing_ok=True)

    def take_over_permissions(self, most: int = 0o777) -> None:
        """Give the draft the group and the mode of the file that it will replace, within the bits of `most`."""
        if sys.platform == "win32":
            return
        replaced = self.target.stat()
        mode = replaced.st_mode & most
        if mode & stat.S_IRWXG != (mode & stat.S_IRWXO) << 3:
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
            undo.callback(_move_back, backup, path)
            path.replace(backup)
        for target, draft in replacements.items():
            undo.callback(target.unlink, missing_ok=True)
            draft.replace(target)
        undo.pop_all()
    for backup in backups.values():
        backup.unlink()


def _move_back(backup: Path, path: Path) -> None:
    if os.path.lexists(backup):
        backup.replace(path)


def refuse_folder(target: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError(f"{target} cannot be written, because a folder has that name")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a temporary file beside `path`, which takes its place and its mode once the block has ended well."""
    target = Path(path).expanduser()
    if target.match(_DRAFTS) and target.exists():
        # It is a draft itself, whose lock would be lost with the file.
        yield target
        return
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to write {target.name} in. Create it first.")
    with Draft(target, OWNER_ONLY if target.exists() else 0o666) as draft:
        yield draft.path
        if target.exists():
            draft.take_over_permissions()
        draft.finish()
        draft.path.replace(target)
