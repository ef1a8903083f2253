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
from cfda_jax.saving.drafts import NEW_FILE, OWNER_ONLY, Draft, mode_of, refuse_folder, replace_together

# This hidden file lists the results in a folder, so that a command knows which of them it has written before.
MANIFEST = ".cfda-jax.json"


class ManifestEntry(NamedTuple):
    """What the folder's manifest keeps of a result."""

    command: str
    sha256: str
    mode: int
    """The mode that the command chose. If the file has another, that is its user's choice."""


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_manifest(path: Path) -> dict[str, ManifestEntry]:
    """Read what earlier commands wrote. A manifest that is absent or damaged lists nothing, so nothing is removed."""
    try:
        entries = json.loads(path.read_bytes())
        return {name: ManifestEntry(**fields) for name, fields in entries.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


class Folder:
    """The folder in which one command drafts its results, and then publishes them.

    `inputs` are the files that the command reads. The drafts that are not published are removed when `cleanup` closes.
    """

    def __init__(self, path: Path, command: str, inputs: Collection[Path], cleanup: ExitStack) -> None:
        existing = nearest_existing(path)
        if not existing.is_dir():
            raise NotADirectoryError(f"{path} cannot be a folder, because a file is in the way")
        if not os.access(existing, os.W_OK):
            raise PermissionError(f"You may not write to {existing}")
        self.path = path
        self._command = command
        self._inputs = inputs
        self._widest_mode = widest_mode(inputs, path)
        self._cleanup = cleanup
        self._drafts: dict[str, Draft] = {}

    def check(self, name: str) -> None:
        """Refuse a result that would replace an input, or that has a folder in its way."""
        input_file = self._input_at(name)
        if input_file is not None:
            raise DataError(
                f"The result {self.path / name} would replace {input_file}, which this command reads.",
                "Give another --out, apart from the input.",
            )
        refuse_folder(self.path / name)

    def draft(self, name: str) -> Path:
        """Give the file in which to write a result."""
        assert name == MANIFEST or name in possible_names(self._command), f"result_names.py lacks {name}"
        self.check(name)
        self._create()
        target = self.path / name
        # The draft of an existing file stays private until it gets that file's permissions.
        mode = OWNER_ONLY if target.exists() else self._widest_mode & NEW_FILE
        self._drafts[name] = self._cleanup.enter_context(Draft(target, mode))
        return self._drafts[name].path

    def publish(self) -> list[str]:
        """Put the drafts in their places and remove the stale results. Give the names of those that were removed."""
        earlier = _read_manifest(self.path / MANIFEST)
        stale = [name for name, entry in earlier.items() if self._is_stale(name, entry)]

        manifest = {name: entry for name, entry in earlier.items() if entry.command != self._command}
        for name, draft in self._drafts.items():
            sha256 = _sha256(draft.path)
            mode = self._set_mode(draft, earlier.get(name))
            manifest[name] = ManifestEntry(self._command, sha256, mode)
        self._draft_manifest(manifest)

        for draft in self._drafts.values():
            draft.finish()
        replacements = {draft.target: draft.path for draft in self._drafts.values()}
        replace_together(replacements, removals=[self.path / name for name in stale])
        return stale

    def _input_at(self, name: str) -> Path | None:
        """Find the input that is this file, under whatever path or link."""
        target = self.path / name
        if not target.exists():
            return None
        return next(filter(target.samefile, self._inputs), None)

    def _create(self) -> None:
        """Create the folder and its parents one by one, since `mkdir(parents=True)` gives only the last its mode."""
        for folder in reversed([self.path, *self.path.parents]):
            if not folder.is_dir():
                folder.mkdir(self._widest_mode, exist_ok=True)

    def _is_stale(self, name: str, entry: ManifestEntry) -> bool:
        """Tell whether a file is an earlier result of this command, unedited, that it neither writes nor reads now."""
        is_result_of_command = entry.command == self._command and name in possible_names(self._command)
        if not is_result_of_command or name in self._drafts:
            return False
        path = self.path / name
        if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
            return False
        return self._input_at(name) is None and _sha256(path) == entry.sha256

    def _set_mode(self, draft: Draft, earlier: ManifestEntry | None) -> int:
        """Give a draft the mode of the file that it replaces, and return the mode for the manifest.

        The mode is narrowed to what the input allows, unless the user has set it since the file was written.
        """
        if not draft.target.exists():
            return mode_of(draft.path)
        if earlier is not None and mode_of(draft.target) != earlier.mode:
            draft.copy_permissions()
            # The manifest goes on differing from the file, so that the next run sees the user's choice too.
            return earlier.mode
        draft.copy_permissions(self._widest_mode)
        return mode_of(draft.path)

    def _draft_manifest(self, manifest: dict[str, ManifestEntry]) -> None:
        entries = {name: entry._asdict() for name, entry in manifest.items()}
        self.draft(MANIFEST).write_text(json.dumps(entries, indent=1))
        self._set_mode(self._drafts[MANIFEST], earlier=None)
