"""The folder of a command's results, in which they replace the earlier ones all at once or not at all."""

import hashlib
import json
import os
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from cfda_jax.cli.permissions import nearest_existing, widest_mode
from cfda_jax.cli.result_names import possible_names
from cfda_jax.errors import DataError
from cfda_jax.saving.drafts import OWNER_ONLY, Draft, mode_of, refuse_folder, replace_together

MANIFEST = ".cfda-jax.json"


class Written(NamedTuple):
    """What the folder's manifest keeps of a result."""

    command: str
    sha256: str
    mode: int
    """The one that a command chose. If the file has another, that is its user's choice."""


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_manifest(path: Path) -> dict[str, Written]:
    """Read what earlier commands wrote. A manifest that is absent or damaged lists nothing, so nothing is removed."""
    try:
        return {name: Written(**entry) for name, entry in json.loads(path.read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


class Folder:
    """The drafts of one command, which last as long as `drafts` does. `inputs` are the files that it reads."""

    def __init__(self, path: Path, command: str, inputs: Collection[Path], drafts: ExitStack) -> None:
        existing = nearest_existing(path)
        if not existing.is_dir():
            raise NotADirectoryError(f"{path} cannot be a folder, because a file is in the way")
        if not os.access(existing, os.W_OK):
            raise PermissionError(f"You may not write to {existing}")
        self.path = path
        self._command = command
        self._inputs = inputs
        self._widest_mode = widest_mode(inputs, path)
        self._stack = drafts
        self._drafts: dict[str, Draft] = {}

    def _input_at(self, name: str) -> Path | None:
        """Find the input that is this file, under whatever path or link."""
        target = self.path / name
        if not target.exists():
            return None
        return next(filter(target.samefile, self._inputs), None)

    def check(self, name: str) -> None:
        """Refuse a result that would replace an input, or that has a folder in its way."""
        if file := self._input_at(name):
            raise DataError(
                f"The result {self.path / name} would replace {file}, which this command reads.",
                "Give another --out, apart from the input.",
            )
        refuse_folder(self.path / name)

    def _create(self) -> None:
        for folder in reversed([self.path, *self.path.parents]):
            if not folder.is_dir():
                folder.mkdir(self._widest_mode, exist_ok=True)

    def draft(self, name: str) -> Path:
        """Give the file in which to write a result."""
        assert name == MANIFEST or name in possible_names(self._command), f"result_names.py lacks {name}"
        self.check(name)
        self._create()
        target = self.path / name
        mode = OWNER_ONLY if target.exists() else self._widest_mode & 0o666
        self._drafts[name] = self._stack.enter_context(Draft(target, mode))
        return self._drafts[name].path

    def _is_stale(self, name: str, written: Written) -> bool:
        """Tell whether a file is an earlier result of this command, unedited, that it neither writes nor reads now."""
        if written.command != self._command or name in self._drafts or name not in possible_names(self._command):
            return False
        path = self.path / name
        if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
            return False
        return not self._input_at(name) and _sha256(path) == written.sha256

    def _settle_mode(self, draft: Draft, earlier: Written | None) -> int:
        """Give a draft the mode of the file that it replaces, and return the mode for the manifest.

        The mode is narrowed to what the input allows, unless the user has set it since the file was written.
        """
        if draft.target.exists():
            if earlier is not None and mode_of(draft.target) != earlier.mode:
                draft.take_over_permissions()
                return earlier.mode
            draft.take_over_permissions(self._widest_mode)
        return mode_of(draft.path)

    def publish(self) -> list[str]:
        """Put the drafts in their places, and remove the stale results, whose names it returns."""
        earlier = _read_manifest(self.path / MANIFEST)
        stale = [name for name, written in earlier.items() if self._is_stale(name, written)]
        manifest = {name: written for name, written in earlier.items() if written.command != self._command}
        for name, draft in self._drafts.items():
            sha256 = _sha256(draft.path)
            manifest[name] = Written(self._command, sha256, self._settle_mode(draft, earlier.get(name)))
        entries = {name: written._asdict() for name, written in manifest.items()}
        self.draft(MANIFEST).write_text(json.dumps(entries, indent=1))
        self._settle_mode(self._drafts[MANIFEST], None)
        for draft in self._drafts.values():
            draft.finish()
        replacements = {draft.target: draft.path for draft in self._drafts.values()}
        replace_together(replacements, [self.path / name for name in stale])
        return stale
