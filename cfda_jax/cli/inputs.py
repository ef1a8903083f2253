"""The paths that a command works on, read and prepared as its flags say."""

import codecs
import shlex
from argparse import Namespace
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from cfda_jax.cli.arguments import PREPARING, READING
from cfda_jax.cohort.trajectories import Trajectories, records_as_read, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.cutting import PROLONG_ALL
from cfda_jax.data.layouts.until import is_last
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.compute import Compute
from cfda_jax.errors import DataError, check_count, listing, show
from cfda_jax.io.files import matching_files, sources_of
from cfda_jax.io.formats.compressed import opened
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.read import read_with
from cfda_jax.io.scan import Scan

SAMPLE = 100_000
# With this as --design-unit, all paths are independent.
NO_UNIT = "none"
WINDOWING = ("censor", "cut", "log_time", "normalize_time")
REMEMBERED = (*READING, *PREPARING)
# New files may be written in another way, lack the weights, or have another layout. Each set is tried without in turn.
DISPENSABLE = (
    ("sep", "decimal", "encoding", "header", "sheet", "dayfirst"),
    ("weight", "group", "states", "design", "design_unit"),
    ("covariates", "censor_depends_on", "changing"),
    ("layout", "columns", "times", "time_format"),
)


def files_read(flags: Namespace) -> list[Path]:
    """List the files that a command reads: those that are named, matched or in a folder, and a saved model."""
    if flags.command == "demo":
        return []
    files = [source.path for source in sources_of(matching_files(flags.files), Options())]
    if flags.command == "transform":
        files.append(Path(flags.model).expanduser())
    # Whoever opens a missing file says so.
    return [file for file in files if file.exists()]


def typed_label(text: str, paths: Trajectories) -> Any:
    """A state as it is typed in a flag."""
    return next((state for state in paths.states if str(state) == text), text)


def typed_column(text: str, paths: Trajectories) -> Any:
    """A covariate or an id column as it is typed in a flag."""
    names = *paths.covariates.columns, *paths.ids.names, *paths.changing.columns
    return next((name for name in names if normalised(name) == normalised(text)), text)


def typed_jump(text: str, paths: Trajectories, flag: str) -> tuple[Label, Label]:
    """A pair of states as it is typed in a flag. Labels may hold hyphens themselves."""
    splits = [
        (typed_label(text[:place].strip(), paths), typed_label(text[place + 1 :].strip(), paths))
        for place, letter in enumerate(text)
        if letter in "->"
    ]
    pairs = [pair for pair in splits if set(pair) <= set(paths.states)]
    if len(pairs) != 1:
        raise DataError(
            f"{flag} has {show(text)}, which is not one pair of the states {listing(paths.states, 12)}.",
            "Give FROM-TO, or FROM>TO.",
        )
    return pairs[0]


def tidied(paths: Trajectories, flags: Namespace) -> Trajectories:
    """The steps that leave the times as they are."""
    if flags.drop_instants:
        paths = paths.merge_repeats(drop_instants=True)
    if flags.min_duration is not None:
        kept = paths.durations >= flags.min_duration
        note = f"{(~kept).sum():,} of {len(paths):,} paths last less than {show(flags.min_duration)} and are left out."
        notes = [note] if kept.all() else [note, "The results hold for the longer paths only."]
        paths = Trajectories(records_as_read(paths).noted(*notes))[kept]
    if flags.fill_gaps is not None and len(paths):
        paths = paths.fill_gaps(typed_label(flags.fill_gaps, paths))
    return paths


def in_window(paths: Trajectories, flags: Namespace) -> Trajectories:
    if not len(paths):
        return paths
    if flags.censor is not None:
        absorbing = [typed_label(text, paths) for text in flags.absorbing or ()]
        if getattr(flags, "absorbing_remembered", False):
            absorbing = [label for label in absorbing if label in paths.states]
        depends_on = [typed_column(text, paths) for text in flags.censor_depends_on or ()]
        paths = paths.censor(flags.censor, flags.censor_start, absorbing, flags.gaps or "unobserved", depends_on)
    if flags.cut is not None:
        prolong: Any = {(): PROLONG_ALL, ("all",): "all", ("none",): None}.get(
            tuple(flags.prolong or ()), flags.prolong
        )
        prolong = [typed_label(text, paths) for text in prolong] if isinstance(prolong, list) else prolong
        paths = paths.cut(flags.cut, flags.cut_start, prolong)
    if flags.log_time:
        paths = paths.warp_time(np.log1p)
    if flags.design or flags.design_unit:
        unit = False if flags.design_unit == NO_UNIT else flags.design_unit and typed_column(flags.design_unit, paths)
        paths = paths.with_design(flags.design or "sampling", unit)
    return paths.normalize_time() if flags.normalize_time else paths


def compute_of(flags: Namespace, dtype: str = "float64") -> Compute:
    return Compute(flags.dtype or dtype, flags.device, flags.memory)


class Input:
    """`data` is one cohort, or a stream if there are several files or `--stream` is given."""

    def __init__(self, flags: Namespace) -> None:
        if flags.cut is None and (flags.cut_start is not None or flags.prolong):
            raise DataError("--cut-start and --prolong go with --cut.", "Give --cut END too.")
        if flags.censor is None and (flags.censor_start is not None or flags.absorbing or flags.gaps):
            raise DataError("--censor-start, --absorbing and --gaps go with --censor.", "Give --censor END too.")
        if flags.censor is None and flags.censor_depends_on:
            raise DataError("--censor-depends-on goes with --censor.", "Give --censor END too.")
        needed = [flags.design_unit] if flags.design_unit not in (None, NO_UNIT, *(flags.id or ())) else []
        needed += flags.censor_depends_on or []
        needed += [flags.outcome] if flags.command == "predict" else []
        formulas = [getattr(flags, name, None) for name in ("formula", "membership")]
        for formula in filter(None, [*formulas, *(terms for _, terms in getattr(flags, "jump_formula", ()))]):
            from cfda_jax.covariates.formula import parse_formula

            needed += parse_formula(formula).variables
        flags.covariates = list(dict.fromkeys([*(flags.covariates or ()), *needed])) or None
        self._flags, files = flags, matching_files(flags.files)
        self._options = Options.of(**{name: value for name in READING if (value := getattr(flags, name)) is not None})
        if flags.command == "predict" and flags.kind == "class":
            self._options.class_column = flags.outcome
        self.name = flags.files[0] if len(flags.files) == 1 else f"{len(files):,} files"
        self.streamed = flags.stream or len(files) > 1
        self._sample = Subsample(SAMPLE, getattr(flags, "seed", 0), labelled=True)
        self._files = files
        self.remarks: list[str] = []
        """What there is to say of the reading, besides the cohort's notes."""
        self.data: Any
        self._tidied: Any
        if self.streamed:
            check_count("--batch-size", flags.batch_size)
            self._tidied = Scan(files, self._options, flags.batch_size).map(lambda paths: tidied(paths, flags))
            self.data = self._tidied.map(lambda paths: in_window(paths, flags))
            if flags.censor is not None and flags.censor_start is None:
                flags.censor_start = Scan(files, self._options, flags.batch_size).window[0]
        else:
            paths = read_with(files[0], self._options)
            # New paths may all enter late, so the model remembers where the window starts.
            if flags.censor is not None and flags.censor_start is None:
                flags.censor_start = float(paths.starts.min())
            tidy = tidied(paths, flags)
            self._tidied = tidy if flags.command == "describe" else None
            self.data = in_window(tidy, flags)
            records_of(self.data)

    @property
    def batches(self) -> Iterable[Trajectories]:
        return self.data if self.streamed else [self.data]

    def sample(self) -> Trajectories:
        """What the pictures show: everyone, or a random sample of a stream."""
        if not self.streamed:
            return self.data
        count = 0
        if not self._sample.kept:
            for paths in self.data:
                self._sample.observe(records_of(paths))
                count += len(paths)
            if not self._sample.kept:
                raise DataError("The files hold no individuals.", "Check --min-duration.")
            steps = [f"--{name.replace('_', '-')}" for name in PREPARING if getattr(self._flags, name) is not None]
            notes = [*self._options.notes, *([f"Each batch was prepared by {', '.join(steps)}."] if steps else [])]
            if (n_kept := len(self._sample.kept)) < count:
                notes.append(f"{self._sampled_results()} rest on {n_kept:,} of the {count:,} streamed paths.")
            self._sample.kept = replace(self._sample.kept, notes=tuple(notes))
        return Trajectories(self._sample.kept)

    def _sampled_results(self) -> str:
        if self._flags.command == "describe" and self._flags.censor is None:
            return "Pictures and the state probabilities"
        has_tree = self._flags.command in ("encode", "mfpca") and self._flags.clusters is not None
        return "Pictures and Ward's tree" if has_tree else "Pictures"

    def has_later_records(self) -> bool:
        """Tell whether --until has left out any record."""
        # A stream passes over the batches in which nobody had begun, and these count too.
        batches = (
            Scan(self._files, self._options, self._flags.batch_size).batches_as_read() if self.streamed else [self.data]
        )
        return any(note.startswith("Later records are left out") for paths in batches for note in paths.notes)

    def without_window(self) -> Trajectories:
        """For `describe`, the `sample` with its paths neither censored, cut nor warped."""
        if all(getattr(self._flags, name) is None for name in WINDOWING):
            return self.sample()
        if not self.streamed:
            return self._tidied
        sample = Subsample(SAMPLE, self._flags.seed, labelled=True)
        for paths in self._tidied:
            sample.observe(records_of(paths))
        assert sample.kept is not None
        return Trajectories(sample.kept)

    @property
    def preparation(self) -> dict[str, Any]:
        """For the saved model, with what the data settled."""
        flags: dict[str, Any] = vars(self._flags) | {
            name: getattr(self._options, name) for name in ("unit", "dayfirst", "decimal")
        }
        remembered = {name: flags[name] for name in REMEMBERED if flags[name] is not None}
        # JSON has no infinity.
        return remembered | ({"bins": list(map(str, flags["bins"]))} if "bins" in remembered else {})


def with_remembered(flags: Namespace, preparation: dict[str, Any]) -> Namespace:
    saved = {name: preparation[name] for name in REMEMBERED if name in preparation and getattr(flags, name) is None}
    saved["absorbing_remembered"] = "absorbing" in saved
    return Namespace(**vars(flags) | saved | ({"bins": list(map(float, saved["bins"]))} if "bins" in saved else {}))


def _is_utf8(file: Path) -> bool:
    with suppress(UnicodeError, DataError), opened(file) as stream:
        text = codecs.getincrementaldecoder("utf-8")().decode(stream.read(1 << 20))
        return not text.isascii() and "\0" not in text
    return False


def _refuse_later_records(source: Input, until: str | bool | None) -> None:
    """Refuse files that go on after the `until` of a fit, since they may have been exported later."""
    if until and not is_last(until) and source.has_later_records():
        raise DataError(
            f"The model was fitted with --until {until}, and these files have later records.",
            "To use them, give --until last, or the date of their export. To leave them out, give "
            f"--until {shlex.quote(str(until))}.",
        )


def as_in_the_fit(flags: Namespace, preparation: dict[str, Any]) -> Input:
    """New files read with the remembered flags, or with as many of them as the files can be read with."""
    if "encoding" in preparation and _is_utf8(matching_files(flags.files)[0]):
        preparation = {name: value for name, value in preparation.items() if name != "encoding"}
    failure, subsets = None, (own for size in range(len(DISPENSABLE) + 1) for own in combinations(DISPENSABLE, size))
    for dropped in dict.fromkeys(
        tuple(name for names in own for name in names if name in preparation) for own in subsets
    ):
        try:
            source = Input(
                with_remembered(flags, {name: own for name, own in preparation.items() if name not in dropped})
            )
            notes = source.sample().notes
        except DataError as error:
            failure = failure or error
            continue
        # Other columns would stand for other times.
        if {"columns", "times", "time_format"} & set(dropped) and any(note.startswith("Columns ") for note in notes):
            continue
        if meant := [
            f"--{name.replace('_', '-')}" for name in dropped if name in (*DISPENSABLE[3], "dayfirst", "decimal")
        ]:
            source.remarks.append(
                f"These files cannot be read with the fit's {', '.join(meant)}, and are read without."
            )
        if flags.until is None:
            _refuse_later_records(source, preparation.get("until"))
        return source
    assert failure is not None
    raise failure
