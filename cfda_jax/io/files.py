"""Finds the files that a path, a folder or a pattern stands for."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from cfda_jax.errors import DataError, identifying, listing

TABLES = (
    ".csv", ".tsv", ".txt", ".tab", ".dat", ".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".xls", ".ods",
    ".dta", ".rds", ".rda", ".rdata", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".xes",
)  # fmt: skip


class Source(NamedTuple):
    """One of the files that are read together."""

    path: Path
    name: str
    """Its path within what was asked for, without suffixes."""
    partitions: dict[str, str | None]
    """The columns that its folders stand for, as site=x does."""


def matching_files(patterns: Any) -> list[Path]:
    """List the matches in natural order, part-2 before part-10, since an individual may run on into the next file."""
    files: list[Path] = []
    if isinstance(patterns, str | os.PathLike):
        patterns = [patterns]
    for pattern in patterns:
        text = os.path.expanduser(pattern)
        matches = [text] if os.path.exists(text) else glob.glob(text, recursive=True)
        if not matches:
            raise DataError(f"No file matches {text}.", "Check the path.")
        files += map(Path, sorted(matches, key=_natural_key))
    return files


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Have errors in this block name the file."""
    try:
        yield
    except DataError as error:
        raise error.within(path) from error.__cause__


def _natural_key(name: object) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


def _is_table(file: Path) -> bool:
    has_suffix_of_table = any(suffix.lower() in TABLES for suffix in file.suffixes)
    return (has_suffix_of_table or not file.suffix) and file.stem.lower() != "readme"


def _tables_in(folder: Path, note: Callable[[str], None]) -> list[Path]:
    files = []
    for file in folder.rglob("*"):
        # Spark, Office and macOS leave files of their own, whose names start like this.
        is_hidden = any(part.startswith((".", "_", "~$")) for part in file.relative_to(folder).parts)
        if file.is_file() and not is_hidden:
            files.append(file)
    tables = list(filter(_is_table, files))
    if not tables:
        remedy = "Give a folder of CSV, Parquet or other tables, or one file."
        raise DataError(f"The folder {folder} holds no table.", remedy)
    others = sorted(file.name for file in files if not _is_table(file))
    if others:
        note(f"Files that are no table are ignored: {identifying(listing(others))}.")
    return sorted(tables, key=_natural_key)


def sources_of(paths: list[Path], note: Callable[[str], None] = lambda text: None) -> list[Source]:
    """List these files, and the tables in these folders."""
    files = []
    for path in paths:
        files += _tables_in(path, note) if path.is_dir() else [path]
    folders = [path.absolute() if path.is_dir() else path.absolute().parent for path in paths]
    root = Path(os.path.commonpath(folders))
    sources = []
    for file in files:
        inside = file.absolute().relative_to(root)
        pairs = (part.split("=", 1) for part in inside.parts[:-1] if "=" in part)
        partitions = {key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}
        sources.append(Source(file, re.sub(r"\.\w+(\.(gz|bz2|xz|zst))?$", "", inside.as_posix()), partitions))
    return sources
