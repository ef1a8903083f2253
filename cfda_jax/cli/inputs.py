"""The paths that a command works on, read and prepared as its flags say."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

from cfda_jax.cli.input_flags import PREPARING, READING, flag_name
from cfda_jax.cli.preparing import NO_UNIT, changes_times, check_preparing_flags, in_window, tidied
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.errors import DataError, check_count
from cfda_jax.io.files import matching_files, sources_of
from cfda_jax.io.options import Options
from cfda_jax.io.read import read_with
from cfda_jax.io.scan import Scan, Stream

# What needs all paths at once, such as a picture, takes so many of a stream.
SAMPLE_SIZE = 100_000
# A saved model remembers these flags, for `transform`.
REMEMBERED = (*READING, *PREPARING)


def files_read(flags: Namespace) -> list[Path]:
    """List the files that a command reads: those that are named, matched or in a folder, and a saved model."""
    if flags.command == "demo":
        return []
    files = [source.path for source in sources_of(matching_files(flags.files))]
    if flags.command == "transform":
        files.append(Path(flags.model).expanduser())
    # Whoever opens a missing file says so.
    return [file for file in files if file.exists()]


def _formulas(flags: Namespace) -> list[str]:
    """List the formulas that were given. Each command has only some of these flags."""
    formulas = [getattr(flags, "formula", None), getattr(flags, "membership", None)]
    formulas += [formula for _, formula in getattr(flags, "jump_formula", ())]
    return [formula for formula in formulas if formula]


def _needed_covariates(flags: Namespace) -> list[str]:
    """List the columns of --covariates, and those that other flags need, each once."""
    covariates = list(flags.covariates or ())
    id_columns = flags.id or ()
    if flags.design_unit not in (None, NO_UNIT, *id_columns):
        covariates.append(flags.design_unit)
    covariates += flags.censor_depends_on or ()
    if flags.command == "predict":
        covariates.append(flags.outcome)
    for formula in _formulas(flags):
        # The parser of formulas is slow to load.
        from cfda_jax.covariates.formula import parse_formula

        covariates += parse_formula(formula).variables
    return list(dict.fromkeys(covariates))


def _reader_options(flags: Namespace) -> Options:
    given = {name: getattr(flags, name) for name in READING if getattr(flags, name) is not None}
    options = Options.of(**given)
    if flags.command == "predict" and flags.kind == "class":
        return replace(options, class_column=flags.outcome)
    return options


class Input:
    """The paths of a command's files.

    It completes `flags` with the covariates that are needed, and with the start of a censored cohort's window. New
    paths may all enter late, so a saved model must remember that start.
    """

    data: Any
    """The prepared cohort, or a stream if there are several files or --stream is given."""
    _tidied: Any
    """The same before `in_window`."""

    def __init__(self, flags: Namespace) -> None:
        if flags.command in ("describe", "compare") and flags.censor is None and not flags.done:
            # Without a window, absorbing states can only be meant as those that finish a case.
            flags.done, flags.absorbing = flags.absorbing, None
        check_preparing_flags(flags)
        flags.covariates = _needed_covariates(flags) or None
        self._flags = flags
        self._files = matching_files(flags.files)
        self._options = _reader_options(flags)
        self.name = flags.files[0] if len(flags.files) == 1 else f"{len(self._files):,} files"
        self.is_streamed = flags.stream or len(self._files) > 1
        self.remarks: list[str] = []
        """What there is to say of the reading, besides the cohort's notes."""
        if self.is_streamed:
            self._open_stream()
        else:
            self._read_whole()

    def _open_stream(self) -> None:
        flags = self._flags
        check_count("--batch-size", flags.batch_size)
        self._stream = Stream(self._files, self._options, flags.batch_size)
        scan = Scan(self._stream)
        if flags.censor is not None and flags.censor_start is None:
            flags.censor_start = scan.window[0]
        self._tidied = scan.map(partial(tidied, flags=flags))
        self.data = self._tidied.map(partial(in_window, flags=flags))

    def _read_whole(self) -> None:
        flags = self._flags
        paths, self._options = read_with(self._files[0], self._options)
        if flags.censor is not None and flags.censor_start is None:
            flags.censor_start = float(paths.starts.min())
        tidy_paths = tidied(paths, flags)
        # Only the findings on a log need these later, and they may take as much memory as the prepared ones.
        self._tidied = tidy_paths if flags.command == "describe" or getattr(flags, "done", None) else None
        self.data = in_window(tidy_paths, flags)
        # This refuses a cohort of which nobody is left.
        records_of(self.data)

    def censor(self, start: float, end: float) -> None:
        """Prepare the paths anew, as if this window had been given with --censor. It needs --done."""
        flags = self._flags
        flags.censor_start = start
        flags.censor = end
        prepare = partial(in_window, flags=flags)
        self.data = self._tidied.map(prepare) if self.is_streamed else prepare(self._tidied)
        vars(self).pop("_stream_sample", None)

    @property
    def batches(self) -> Iterable[Trajectories]:
        """The prepared paths, in one batch or in many."""
        return self.data if self.is_streamed else [self.data]

    def sample(self) -> Trajectories:
        """Give everyone, or a random sample of a stream, which is the same in each call."""
        return Trajectories(self._stream_sample) if self.is_streamed else self.data

    def sample_without_window(self) -> Trajectories:
        """Give the `sample` with its paths neither censored, cut nor warped, for the findings on a log."""
        if not changes_times(self._flags):
            return self.sample()
        if not self.is_streamed:
            return self._tidied
        sample, _ = self._draw_sample(self._tidied)
        return Trajectories(sample)

    def _draw_sample(self, stream: Iterable[Trajectories]) -> tuple[Records, int]:
        """Give a random sample of a stream, and the number of all its paths."""
        # `transform` has no --seed.
        subsample = Subsample(SAMPLE_SIZE, getattr(self._flags, "seed", 0), labelled=True)
        n_paths = 0
        for paths in stream:
            subsample.observe(records_of(paths))
            n_paths += len(paths)
        if not subsample.kept:
            raise DataError("The files hold no individuals.", "Check --min-duration.")
        return subsample.kept, n_paths

    @cached_property
    def _stream_sample(self) -> Records:
        """The sample of the prepared stream, with notes that hold for all of it and not for one batch."""
        sample, n_paths = self._draw_sample(self.data)
        notes = list(self._stream.notes)
        edits = [flag_name(name) for name in PREPARING if getattr(self._flags, name) is not None]
        if edits:
            notes.append(f"Each batch was prepared by {', '.join(edits)}.")
        if len(sample) < n_paths:
            notes.append(f"{self._results_of_sample()} rest on {len(sample):,} of the {n_paths:,} streamed paths.")
        return replace(sample, notes=tuple(notes))

    def _results_of_sample(self) -> str:
        """Name the results that rest on the sample alone."""
        flags = self._flags
        if flags.command == "describe" and flags.censor is None:
            return "Pictures and the state probabilities"
        if flags.command == "forecast":
            return "Only these notes"
        if flags.command in ("encode", "mfpca") and flags.clusters is not None:
            tree = "Ward's tree, " if flags.ward else ""
            return f"Pictures, {tree}typical paths and any odds of membership"
        return "Pictures"

    def has_later_records(self) -> bool:
        """Tell whether --until has left out any record."""
        # A stream passes over the batches in which nobody had begun, and these count too.
        batches = self._stream.batches() if self.is_streamed else [self.data]
        notes = chain.from_iterable(paths.notes for paths in batches)
        return any(note.startswith("Later records are left out") for note in notes)

    @property
    def preparation(self) -> dict[str, Any]:
        """The flags for a saved model to remember, with the choices that the reader has inferred from the data."""
        options = self._stream.inferred.options if self.is_streamed else self._options
        inferred = {"unit": options.unit, "dayfirst": options.dayfirst, "decimal": options.decimal}
        values: dict[str, Any] = vars(self._flags) | inferred
        preparation = {name: values[name] for name in REMEMBERED if values[name] is not None}
        if "bins" in preparation:
            # JSON has no infinity.
            preparation["bins"] = [str(edge) for edge in preparation["bins"]]
        return preparation
