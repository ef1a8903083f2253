"""Files, folders and patterns as tables with the same columns."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import IS_BATCH, names_of
from cfda_jax.data.roster import with_ids
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, identifying, listing, show, warn
from cfda_jax.io.ambiguities import warn_of_unused_columns
from cfda_jax.io.build import no_rows, without_empty_rows
from cfda_jax.io.formats.annotated import with_labels
from cfda_jax.io.formats.columns import CELL, EVENT, IS_PARTIAL, STAY, Choice
from cfda_jax.io.formats.detect import read_tables
from cfda_jax.io.layout import FILE, Layout, find_column
from cfda_jax.io.options import Options
from cfda_jax.io.roles import UnclearColumns, find_layout
from cfda_jax.io.standard_names import without_case_prefixes
from cfda_jax.io.suggestions import with_working_call
from cfda_jax.io.synonyms import named_like
from cfda_jax.io.typed import is_coded, state_columns, warn_of_labelled_numbers

TABLES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".txt",
    ".tab",
    ".dat",
    ".parquet",
    ".pq",
    ".feather",
    ".arrow",
    ".xlsx",
    ".xls",
    ".ods",
)
TABLES += (".dta", ".rds", ".rda", ".rdata", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".xes")


def matching_files(patterns: Any) -> list[Path]:
    """In natural order, part-2 before part-10, since an individual may run on from one file to the next."""
    files: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str | os.PathLike) else patterns:
        text = os.path.expanduser(pattern)
        found = [text] if os.path.exists(text) else glob.glob(text, recursive=True)
        if not found:
            raise DataError(f"No file matches {text}.", "Check the path.")
        files += map(Path, sorted(found, key=_natural))
    return files


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Errors in this block name the file."""
    try:
        yield
    except DataError as error:
        raise error.within(path) from error.__cause__


def _natural(name: object) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(name))]


class Source(NamedTuple):
    path: Path
    name: str
    """Its path within what was asked for, without suffixes."""
    partitions: dict[str, str | None]


def _in_folder(folder: Path, options: Options) -> list[Path]:
    # Spark, Office and macOS leave files of their own, whose names start like this.
    files = [
        own
        for own in folder.rglob("*")
        if own.is_file() and not any(part.startswith((".", "_", "~$")) for part in own.relative_to(folder).parts)
    ]
    tables = [
        own
        for own in files
        if (set(map(str.lower, own.suffixes)) & set(TABLES) or not own.suffix) and own.stem.lower() != "readme"
    ]
    if not tables:
        raise DataError(
            f"The folder {folder} holds no table.", "Give a folder of CSV, Parquet or other tables, or one file."
        )
    if others := sorted(own.name for own in set(files) - set(tables)):
        options.note(f"Files that are no table are ignored: {identifying(listing(others))}.")
    return sorted(tables, key=_natural)


def sources_of(paths: list[Path], options: Options) -> list[Source]:
    files = [own for path in paths for own in (_in_folder(path, options) if path.is_dir() else [path])]
    root = Path(os.path.commonpath([own.absolute() if own.is_dir() else own.absolute().parent for own in paths]))
    sources = []
    for file in files:
        inside = file.absolute().relative_to(root)
        pairs = (part.split("=", 1) for part in inside.parts[:-1] if "=" in part)
        partitions = {key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}
        sources.append(Source(file, re.sub(r"\.\w+(\.(gz|bz2|xz))?$", "", inside.as_posix()), partitions))
    return sources


class Piece(NamedTuple):
    source: Source
    frame: pd.DataFrame
    layout: Layout


def _with_constants(frame: pd.DataFrame, constants: Mapping[str, str | None]) -> pd.DataFrame:
    typed_file = not frame.attrs.get("text")
    for name, value in constants.items():
        if find_column(list(frame.columns), name) is None:
            whole = typed_file and name != FILE and re.fullmatch("0|-?[1-9][0-9]{0,17}", value or "")
            frame[name] = int(str(value)) if whole else pd.Series(value, frame.index, dtype=TEXT)
    return frame


def _layout(frame: pd.DataFrame, source: Source, options: Options, several: bool) -> Layout:
    """Among several files, one without an id column holds one individual."""
    own = (
        _with_constants(frame.iloc[:2000].copy(), {FILE: source.name})
        if several or FILE in names_of(options.id)
        else frame
    )
    try:
        layout = find_layout(own, options, FILE if several and FILE not in frame.columns else None)
    except UnclearColumns as error:
        raise with_working_call(error, source.path, frame, options) from None
    warn_of_unused_columns(frame, layout, options)
    return layout


def _labelled(frame: pd.DataFrame, layout: Layout, labels: dict[Label, dict[Any, str]]) -> dict[Label, pd.Categorical]:
    """The columns whose codes give way to their labels."""
    covariates = []
    for name in (own for own in layout.covariates if own in labels):
        if is_coded(frame[name], labels[name]):
            covariates.append(name)
        else:
            warn_of_labelled_numbers(name, frame[name], labels[name])
    switches = layout.statuses if layout.name == "switches" else []
    singles = *layout.ids, *covariates, *names_of(layout.roles.get("group")), *switches
    found: dict[Label, pd.Categorical] = {}
    for names in (state_columns(layout), *([own] for own in singles)):
        found |= with_labels(frame, [own for own in names if own in frame and frame[own].dtype != "category"], labels)
    return found


def _as_declared(frame: pd.DataFrame, layout: Layout, options: Options) -> pd.DataFrame:
    """R keeps the zone of its times beside them, and bupaR the order of rows that have the same time."""
    zones, roles = frame.attrs.pop("zones", {}), frame.attrs.pop("roles", {})
    order, activity = roles.get("order"), roles.get("state")
    if activity is not None and options.state is None and frame[activity].dtype == "category":
        # Filtering a log leaves the levels of its factor as they were.
        frame[activity] = frame[activity].cat.remove_unused_categories()
    if len(used := {zones.get(name) for name in layout.instants}) == 1 and (zone := used.pop()):
        for name in layout.instants:
            try:
                frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
            except (KeyError, ValueError):
                warn(f"The zone {show(zone)} of column {show(name)} is unknown, so its calendar is that of UTC.")
    if order is None or not layout.is_log or frame[order].is_monotonic_increasing:
        return frame
    cases = frame.groupby(layout.ids, sort=False, dropna=False, observed=True).ngroup()
    return frame.iloc[np.lexsort((frame[order], cases))].copy(deep=False)


def _used_columns(frame: pd.DataFrame, layout: Layout, options: Options) -> pd.DataFrame:
    faults, labels, factors = (frame.attrs.pop(name, {}) for name in ("faults", "labels", "factors"))
    are_optional = frame.attrs.pop("labels are optional", False)
    for name in (own for own in layout.columns if own in faults):
        raise DataError(f"Column {show(name)} cannot be read ({faults[name]}).", "Save it as numbers, dates or text.")
    filled = without_empty_rows(frame)
    if frame.attrs.get(IS_PARTIAL) and len(filled) < len(frame):
        options.note("Rows that are empty in all the columns with a role are left out.")
    frame = _as_declared(filled.copy(deep=False), layout, options)
    labelled = _labelled(frame, layout, labels) if labels else {}
    if are_optional and not options.value_labels:
        if options.value_labels is None and (names := [own for own in labelled if own not in layout.ids]):
            warn(
                f"The codes in column {listing(names, 3)} are read as codes, but have labels such as "
                f"{listing(labelled[names[0]].categories, 3)}. To use the labels give value_labels=True "
                "(--value-labels), or else value_labels=False (--value-codes)."
            )
        labelled = {}
    for name, cells in labelled.items():
        frame[name] = cells
    for name in set(layout.covariates) & set(factors) - set(layout._replace(covariates=()).columns):
        frame[name] = frame[name].astype("category")
    return frame


class _SharedIds:
    """Warns once of an id in two partitions, or in two files between which it does not simply run on."""

    def __init__(self, remember: bool) -> None:
        self._remember, self._warned = remember, False
        self._owners: dict[tuple[Label, ...], Source] = {}
        self._last: tuple[Label, ...] | None = None

    def check(self, source: Source, frame: pd.DataFrame, layout: Layout) -> None:
        if self._warned or not layout.ids or FILE in layout.ids:
            return
        keys = frame[layout.ids].drop_duplicates() if self._remember else frame[layout.ids].iloc[[0, -1]]
        ids = list(keys.itertuples(index=False, name=None))
        for place, own in enumerate(ids):
            other = self._owners.get(own, source)
            keyed = [key for key, value in source.partitions.items() if other.partitions.get(key) != value]
            apart = [key for key in keyed if key not in layout.columns and not named_like("time", [key])]
            if other is not source and (
                apart or (not keyed and not source.partitions and (place or own != self._last))
            ):
                self._warned, wanted = True, [*(apart or [FILE]), *layout.ids]
                warn(
                    f"Id {identifying(show(own if len(own) > 1 else own[0]))} is in {identifying(other.name)} and in "
                    f"{identifying(source.name)}, and is read as one individual. "
                    f"If they are two, give id={wanted!r} (--id {','.join(map(str, wanted))})."
                )
                return
        self._owners = self._owners if self._remember else {}
        self._owners.update(dict.fromkeys(ids, source))
        self._last = ids[-1]


class _File:
    """Its layout is found once, from the first rows that its reader gives."""

    def __init__(self, source: Source, options: Options, several: bool) -> None:
        self._source = source
        self._options = options
        self._several = several
        self._layout: Layout | None = None

    def _layout_of(self, frame: pd.DataFrame) -> Layout:
        if self._layout is None:
            partitions = self._source.partitions
            constants = _with_constants(frame.copy(deep=False), partitions) if partitions else frame
            self._layout = _layout(constants, self._source, self._options, self._several)
        return self._layout

    def _choose(self, head: pd.DataFrame) -> Choice:
        head = without_case_prefixes(head, self._options)
        layout = self._layout_of(head)
        are_events = layout.name in ("events", "durations") and "lifecycle" not in layout.roles
        row_bytes = CELL * len(layout.grid) or (EVENT if are_events else STAY)
        return Choice([place for place, name in enumerate(head.columns) if name in layout.columns], row_bytes)

    def frames(self, whole: bool) -> Iterator[tuple[pd.DataFrame, Layout]]:
        for frame in read_tables(self._source.path, self._options, whole, self._choose):
            frame = without_case_prefixes(frame, self._options)
            yield frame, self._layout_of(frame)


def _like(layout: Layout, first: Layout, first_path: Path) -> Layout:
    """With the columns of a binary table in the order that the first file has."""
    shapes = ((own.name, len(own.columns), str(own.times), set(own.marks)) for own in (layout, first))
    if next(shapes) != next(shapes):
        raise DataError(f"Its columns differ from those of {first_path}.", "Give files of one layout.")
    return layout._replace(marks=first.marks)


def pieces_in(paths: list[Path], options: Options, whole: bool) -> Iterator[Piece]:
    """The used columns of each file, `whole` or in parts, under the names that the first file has for them."""
    sources, first, rows, shared = sources_of(paths, options), None, 0, _SharedIds(whole)
    several = len(sources) > 1 or paths[0].is_dir()
    for source in sources:
        with naming(source.path):
            offset = rows
            for frame, layout in _File(source, options, several).frames(whole):
                first = first or layout
                layout = _like(layout, first, sources[0].path)
                frame = _with_constants(
                    _used_columns(frame, layout, options),
                    {**source.partitions, **({FILE: source.name} if FILE in layout.ids else {})},
                )
                frame = frame[layout.columns].set_axis(first.columns, axis=1)
                frame.attrs[IS_BATCH] = several or not whole
                frame, notes = with_ids(frame, first.ids, options.missing_id)
                for note in notes:
                    options.note(note)
                if not layout.ids:
                    # Row numbers that serve as ids run on through the files.
                    frame.index += offset
                if len(frame):
                    rows = frame.index[-1]
                    if several:
                        shared.check(source, frame, first)
                    yield Piece(source, frame, first)
    if not rows:
        with naming(paths[0]):
            raise no_rows()


def joined(frames: list[pd.DataFrame], keys: list[str] | None = None) -> pd.DataFrame:
    if len({bool(frame.attrs.get("text")) for frame in frames}) > 1:
        raise DataError("The files are of different formats.", "Give files of one format.")
    both = pd.concat(frames, keys=keys)
    for name in (
        own for own in both if both[own].dtype != "category" and all(frame[own].dtype == "category" for frame in frames)
    ):
        richest_first = sorted((frame[name].cat.categories for frame in frames), key=len, reverse=True)
        both[name] = both[name].astype(pd.CategoricalDtype(list(dict.fromkeys(chain(*richest_first)))))
    both.attrs = frames[-1].attrs
    return both
