"""The cohort that users hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from cfda_jax.cohort.constructors import Constructors
from cfda_jax.data import censoring, cutting, export, padding, recoding, rescaling
from cfda_jax.data.aliases import Label, RandomState, States, Table, Times
from cfda_jax.data.batches import batches
from cfda_jax.data.censoring import hides_time, refuse_censored
from cfda_jax.data.changes import Changes, by_id_and_time
from cfda_jax.data.channels import combine
from cfda_jax.data.checks import refuse_split_paths
from cfda_jax.data.columns import as_frame, names_of
from cfda_jax.data.covariates import with_calendar, with_covariates, with_design
from cfda_jax.data.implied import as_modelled, blanks_as_unknown, until_latest_record
from cfda_jax.data.packed import Packed, Padded
from cfda_jax.data.records import Records
from cfda_jax.data.reopening import without_reopening
from cfda_jax.data.selection import positions_of, positions_of_ids, selected
from cfda_jax.data.working_time import DAYS, HOURS, working_hours, working_time
from cfda_jax.errors import DataError, check_choice, listing, warn
from cfda_jax.imports import IMPORTING

if TYPE_CHECKING:
    from cfda_jax.engine.compute import Compute


class Trajectories(Constructors):
    """A cohort of individuals who move between states over time.

    Build one with `cf.read` or with a `from_*` constructor. Individuals keep the order in which they first appear. A
    cohort is immutable, so every edit returns a new one.

    Attributes
    ----------
    ids : Index
        The id of each individual.
    states : tuple
        The labels of the states, in order.
    weights : ndarray of shape (individual,)
        The case weights, which are 1 unless a weight column was named.
    starts, ends, durations : ndarray of shape (individual,)
        When each path starts and ends, and how long it lasts.
    notes : tuple of str
        How the data were understood, and what has been done to them since.
    observed : ndarray of shape (individual,)
        The share of the window in which each state is known.
    covariates : DataFrame
        What is known of each individual, indexed by id.
    began : Series or None
        The date on which each path began, indexed by id.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 2, 2], "time": [0, 3, 0, 5], "state": ["ill", "well", "ill", "ill"]}
    >>> cf.Trajectories.from_events(table).cut(4)
    Trajectories(2 paths, 5 records, times 0 to 4, states 'ill', 'well')
    """

    __slots__ = ()

    @classmethod
    def combine(cls, channels: Mapping[Label, Trajectories]) -> Trajectories:
        """Join several channels of the same individuals, such as job and family, into one cohort.

        Parameters
        ----------
        channels : mapping of names to Trajectories
            The channels. Their individuals are matched by id.

        Returns
        -------
        Trajectories
            A cohort whose states are named `"channel:state"`, and overlap.
        """
        if not isinstance(channels, Mapping):
            raise DataError("The channels have no names.", 'Give a dict such as {"job": jobs, "family": families}.')
        return cls(combine({name: records_as_read(paths) for name, paths in channels.items()}))

    @property
    def ids(self) -> pd.Index:
        """The id of each individual."""
        return self._records.ids

    @property
    def states(self) -> States:
        """The labels, in order. A selection keeps them all, so that subsets stay comparable."""
        return self._records.states

    @property
    def weights(self) -> np.ndarray:
        """The case weights, which are 1 unless a weight column was named."""
        return self._records.weights

    @property
    def groups(self) -> pd.Series | None:
        """Each individual's value in the `group` column, if one was named."""
        groups = self._records.groups
        return None if groups is None else pd.Series(groups, self.ids, name="group", copy=True)

    @property
    def covariates(self) -> pd.DataFrame:
        """A row per individual, indexed by id. It has no columns unless some were named or added."""
        covariates = self._records.covariates
        return pd.DataFrame(index=self.ids) if covariates is None else covariates.set_axis(self.ids)

    @property
    def changing(self) -> pd.DataFrame:
        """The covariates that change, with a row for each id and time from which they hold. It may have no columns."""
        changes = self._records.changing
        if changes is None:
            changes = Changes(owners=np.zeros(0, int), times=np.zeros(0), table=pd.DataFrame())
        return changes.table.set_axis(by_id_and_time(self.ids[changes.owners], changes.times))

    @property
    def began(self) -> pd.Series | None:
        """The date of each path's first record, on the clock as it was written. None if the times were no dates."""
        dates = self._records.began
        return None if dates is None else pd.Series(dates, self.ids, name="began", copy=True)

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were understood, and what has been done to them since."""
        return self._records.notes

    @property
    def starts(self) -> np.ndarray:
        """The time at which each path starts. In a censored cohort, that is the window's start."""
        starts, _ = self._records.spans
        return starts

    @property
    def ends(self) -> np.ndarray:
        """The time at which each path ends. In a censored cohort, that is the window's end."""
        _, ends = self._records.spans
        return ends

    @property
    def durations(self) -> np.ndarray:
        """The time from each path's start to its end."""
        return self.ends - self.starts

    @property
    def observed(self) -> np.ndarray:
        """The share of the window in which each individual's state is known."""
        return censoring.observed(blanks_as_unknown(self._records))

    @property
    def shape(self) -> tuple[int]:
        """The tuple `(len(paths),)`, which makes scikit-learn split a cohort as it does an array."""
        return (len(self),)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, key: Any) -> Trajectories:
        """Select the individuals at these positions, in this slice or under this mask."""
        return Trajectories(selected(self._records, positions_of(key, self.ids)))

    def __repr__(self) -> str:
        facts = [f"{len(self):,} paths", f"{len(self._records.times):,} records"]
        if len(self):
            facts.append(f"times {self.starts.min():g} to {self.ends.max():g}")
            if self._records.censoring is not None:
                facts.append(f"{self.observed.mean():.0%} observed")
        facts.append(f"states {listing(self.states, 8)}")
        return f"Trajectories({', '.join(facts)})"

    def select(self, ids: Any) -> Trajectories:
        """Choose individuals by id.

        Parameters
        ----------
        ids : label or list of labels
            The ids.

        Returns
        -------
        Trajectories
            These individuals, in the order given.
        """
        return self[positions_of_ids(self.ids, ids)]

    def with_covariates(self, frame: Table | pd.Series) -> Trajectories:
        """Add covariates, or replace those of the same names.

        Parameters
        ----------
        frame : DataFrame, Series or dict
            A row per individual, matched by id in its index or in the id column. With neither it goes by position.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(with_covariates(self._records, frame))

    def with_calendar(self, names: Sequence[str] = ("weekday", "hour", "month", "year")) -> Trajectories:
        """Add covariates of the date on which each path began.

        They follow the clock as it was written, whatever its zone. The weekday, the month of the year and the
        `year_month`, such as "2024-01", are factors. A covariate that already has one of these names is kept. With
        any of them in a formula, errors take the paths that began on one day as one unit.

        Parameters
        ----------
        names : list of str
            Any of "weekday", "hour", "month", "year" and "year_month".

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(with_calendar(self._records, names_of(names)))

    def with_design(self, weights: str = "sampling", unit: Label = None) -> Trajectories:
        """Say what the weights mean, and which paths are not independent.

        Every error, band, test and BIC allows for this.

        Parameters
        ----------
        weights : {"sampling", "frequency"}
            A frequency weight stands for so many individuals. The scale of sampling weights changes no result.
        unit : label, None or False
            The covariate, or the part of the id, that names the subject or household to which a path belongs. With
            None, a model takes the part of the id within which its terms or its outcome are constant, if there is
            one. False declares all paths independent.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        records = with_design(self._records, weights, unit)
        note = f"Weights are {weights} weights"
        if unit is False:
            note += ", and all paths are independent"
        elif unit is not None:
            note += f", and paths of one {unit} go together"
        return Trajectories(records.noted(f"{note}."))

    def censor(
        self,
        end: float,
        start: float | None = None,
        absorbing: Any = (),
        gaps: str = "unobserved",
        depends_on: Any = (),
    ) -> Trajectories:
        """Give all paths one window, in which what was not observed is unknown.

        Nobody is dropped and no state is invented. Time before a path's first record, after its last and in its gaps is
        unknown, and the models allow for that. A dated log is observed until its latest record.

        Parameters
        ----------
        end : float
            The end of the window.
        start : float or None
            The start of the window. By default it is the earliest start.
        absorbing : label or list of labels
            States such as death, in which a path is known to stay. A reopened case stays in the one that it entered
            first, and a note counts these. Outside a dated log, a state that over a fifth leave is refused.
        gaps : {"unobserved", "empty"}
            Whether a gap inside a path is unknown time, or observed time in no state.
        depends_on : label or list of labels
            Covariates on which being observed may depend, as when later births are followed for less long. Where it
            does, the models estimate within strata of them. Their `loss_strata_` names these.

        Returns
        -------
        Trajectories
            The new cohort.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> table = {"id": [1, 1, 2, 2], "time": [0, 3, 0, 1], "state": ["ill", "ill", "ill", "dead"]}
        >>> cf.Trajectories.from_events(table).censor(4, absorbing=["dead"]).observed
        array([0.75, 1.  ])
        """
        records = without_reopening(self._records, absorbing)
        return Trajectories(censoring.censor(records, end, start, absorbing, gaps, depends_on))

    def cut(
        self, end: float, start: float | None = None, prolong: Any = cutting.PROLONG_ALL, fill: Label = "Not observed"
    ) -> Trajectories:
        """Make every path end at one time and, if asked, start at one time.

        Parameters
        ----------
        end : float
            The common end.
        start : float or None
            The common start.
        prolong : "all", list of labels or None
            The states in which a path that ends early goes on. By default these are the states that nobody leaves,
            and a path that ends early in another is refused: `censor` is right where follow-up ended. A dated log is
            observed until its latest record. Unknown time stays unknown.
        fill : label or None
            The state of other paths after their end, and of all before a late start. None leaves a gap.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        if self._records.censoring is not None:
            return Trajectories(censoring.cut_censored(self._records, end, start, prolong))
        return Trajectories(cutting.cut(self._records, end, start, prolong, fill))

    def normalize_time(self) -> Trajectories:
        """Stretch each path to run from 0 to 1.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(rescaling.normalize_time(self._records))

    def warp_time(self, f: Callable[[np.ndarray], Any]) -> Trajectories:
        """Put all times on another scale.

        Parameters
        ----------
        f : callable
            An increasing function of arrays, such as `np.log1p`, after which plots have ticks in the old unit.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(rescaling.warp_time(self._records, f))

    def working_time(self, hours: Any = HOURS, days: Any = DAYS, holidays: Any = ()) -> Trajectories:
        """Put a dated cohort on a clock that stops outside working hours.

        Times then count from each path's start. Hours stay hours, and a day is a working day: from 08:00 to 18:00 it
        has ten hours. The hours are those of the clock as it was written. Call this before `cut` or `censor`.

        Parameters
        ----------
        hours : pair of str
            When work starts and ends. Whole days are `("00:00", "24:00")`. A night shift such as `("22:00", "06:00")`
            belongs to the day on which it starts.
        days : str or list of str
            The working days by their names, or a range such as "Sun-Thu".
        holidays : list of dates
            The dates without work, such as "2024-12-25".

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(working_time(self._records, working_hours(hours, days, holidays)))

    def merge_repeats(self, drop_instants: bool = False) -> Trajectories:
        """Drop the records that repeat the current state, except the one that closes a path.

        Parameters
        ----------
        drop_instants : bool
            Whether to keep only the last state at each time, so that no state lasts no time.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(recoding.merge_repeats(self._records, drop_instants))

    def recode(self, mapping: Mapping[Label, Label]) -> Trajectories:
        """Rename or merge states.

        Parameters
        ----------
        mapping : mapping
            New labels by old label. States outside it stay, and one that is mapped to None becomes a gap.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(recoding.recode(self._records, mapping))

    def pool_rare(self, min_share: float = 0.01, label: Label = "other") -> Trajectories:
        """Join the states that few individuals ever visit.

        Parameters
        ----------
        min_share : float
            A state is kept if at least this share of the individuals, by weight, visits it.
        label : label
            The state that the others become. It comes last.

        Returns
        -------
        Trajectories
            The new cohort. Its `notes` name the states that were joined.
        """
        return Trajectories(recoding.pool_rare(records_as_read(self), min_share, label))

    def fill_gaps(self, state: Any = "No state") -> Trajectories:
        """Put individuals in a state wherever they are in none.

        Parameters
        ----------
        state : label
            The state of the gaps.

        Returns
        -------
        Trajectories
            The new cohort.
        """
        return Trajectories(recoding.fill_gaps(self._records, state))

    def to_events(self) -> pd.DataFrame:
        """Export a table with a row for each change of state.

        Returns
        -------
        DataFrame
            The columns id, time, state and, for a weighted cohort, weight. The state is missing where a gap starts.
        """
        return export.to_events(self._records)

    def to_spells(self) -> pd.DataFrame:
        """Export a table with a row for each stay in a state.

        Returns
        -------
        DataFrame
            The columns id, start, end, state and, for a weighted cohort, weight.
        """
        return export.to_spells(self._records)

    def to_wide(self, times: Times) -> pd.DataFrame:
        """Export the state of each individual at some times.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per individual and a column per time. Cells outside a path and in its gaps are missing. A dated log's
            cases go on until its latest record.
        """
        return export.to_wide(until_latest_record(self._records), times)

    def pad(self) -> Padded:
        """Export the tensors that `cf.kernels` take.

        Times that float32 would blur, such as Unix times, are refused unless JAX's float64 is turned on.

        Returns
        -------
        Padded
            A row per individual, as wide as the longest path.
        """
        records = _for_padding(self._records)
        padding.refuse_rounding(records)
        return padding.pad(records)

    def batches(
        self, size: int, random_state: RandomState = None, unknown: str = "refuse"
    ) -> Iterator[tuple[np.ndarray, Padded]]:
        """Split the cohort into random batches of a few fixed shapes, so that a training loop seldom compiles.

        Parameters
        ----------
        size : int
            The number of rows in each batch.
        random_state : int, Generator or None
            The seed of the order. Give one Generator to all epochs, so that each gets a new order.
        unknown : {"refuse", "expected"}
            What to do with a censored cohort. "expected" gives soft states, which in unknown time are those that the
            cohort's Aalen-Johansen chain expects, as for the predictors. Each step of that chain is then a record.

        Returns
        -------
        iterator of (ndarray, Padded)
            One epoch. The array has each row's place in the cohort. The last batch is filled with rows whose place is
            -1 and whose weight is 0.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> paths = cf.simulate.birth_death(200, random_state=0)
        >>> [padded.weights.sum().item() for rows, padded in paths.batches(128, random_state=0)]
        [128.0, 72.0]
        """
        check_choice("unknown", unknown, ("refuse", "expected"))
        records = records_as_read(self)
        records = as_modelled(records) if unknown == "expected" else _for_padding(records)
        padding.refuse_rounding(records)
        if unknown == "refuse" or not hides_time(records):
            remedy = 'Give unknown="expected" to fill it with soft states, or use paths.pack().'
            refuse_censored(records, "A batch, in which a gap is time in no state,", remedy)
            return batches(records, size, random_state)
        with IMPORTING:
            from cfda_jax.engine.runner import Runner
            from cfda_jax.follow_up.unknown_time import soft_state_padder

        return batches(records, size, random_state, soft_state_padder(Runner(None), records))

    def pack(self, compute: Compute | None = None) -> Packed:
        """Export the cohort as a pytree for `cf.kernels`, in which one long path pads nobody else.

        It may hold unknown time, for which the kernels give the results of the estimators.

        Parameters
        ----------
        compute : Compute or None
            The precision, and the device, of which the first is taken. As after `pad`, float64 tensors stay on the
            host, and are rounded by each kernel, unless JAX's float64 has been turned on. A kernel refuses to
            round times that this would blur, such as Unix times.

        Returns
        -------
        Packed
            The paths in a few buckets of similar length.
        """
        with IMPORTING:
            from cfda_jax.engine.runner import Runner
            from cfda_jax.follow_up.packing import pack_cohort

        records = as_modelled(records_as_read(self))
        packed = pack_cohort(Runner(compute), records)
        return replace(packed, needs_float64=padding.needs_float64(records))

    def to_device(self, compute: Compute | None = None) -> Trajectories:
        """Pack the cohort once and keep it on the devices, so that models need not pack and send it for each call.

        A model that computes on other devices moves it there. An edit, a selection or a pickle gives a plain cohort.

        Parameters
        ----------
        compute : Compute or None
            The devices. Several share the paths among them.

        Returns
        -------
        Trajectories
            The same cohort, with its tensors on the devices.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> paths = cf.simulate.birth_death(200, random_state=0).to_device()
        >>> cf.OptimalEncoding(cf.BSpline(5), 2).fit_transform(paths).shape
        (200, 2)
        """
        with IMPORTING:
            from cfda_jax.engine import resident, runner

        # The copy stays as it was read, and keeps the cohort that the models take, which is the one on the devices.
        records = replace(records_as_read(self))
        resident.make_resident(runner.Runner(compute), blanks_as_unknown(until_latest_record(records)))
        return Trajectories(records)


Cohort: TypeAlias = Trajectories | Table
"""Paths, or an events table with the columns id, time and state."""
Cohorts: TypeAlias = Cohort | Iterable[Cohort]
"""One cohort, or a stream of them."""


def _for_padding(records: Records) -> Records:
    """Give the records as the models take them, except that blank cells at a path's ends only shorten it."""
    return until_latest_record(records) if records.is_exclusive else as_modelled(records)


def is_table(data: object) -> bool:
    """Tell whether this is a pandas, Polars or Arrow table, or a dict of columns."""
    return isinstance(data, pd.DataFrame | dict) or hasattr(data, "to_pandas")


def records_of(paths: Cohort) -> Records:
    """Give the records of a cohort or of an events table, with its blank cells as unknown time."""
    return blanks_as_unknown(records_as_read(paths))


def records_as_read(paths: Cohort) -> Records:
    """Give the records of a non-empty cohort or of an events table."""
    if is_table(paths):
        table = as_frame(paths)
        if "weight" in table.columns:
            warn("Column 'weight' is ignored. For case weights, give Trajectories.from_events(table, weight='weight').")
        refuse_split_paths(table)
        paths = Trajectories.from_events(table)
    if not isinstance(paths, Trajectories):
        raise DataError(
            f"Expected Trajectories or an events table, not {type(paths).__name__}.",
            "Build a cohort with Trajectories.from_events(table) or cf.read(path).",
        )
    if not len(paths):
        raise DataError("The cohort is empty.", "Check the selection that made it.", "Check --min-duration.")
    return paths._records
