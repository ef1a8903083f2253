"""Combines several channels of the same individuals into one cohort, and takes them apart again."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.implied import blanks_as_unknown
from cfda_jax.data.metadata import Censoring
from cfda_jax.data.records import NO_STATE, Records, Spells
from cfda_jax.data.selection import align
from cfda_jax.data.spells import lay_out
from cfda_jax.errors import DataError, listing, show


def combine(channels: Mapping[Label, Records]) -> Records:
    """Join channels of the same individuals into one cohort, whose states are named `channel:state`."""
    if not channels:
        raise DataError("There are no channels to combine.", 'Give a dict such as {"job": jobs, "family": families}.')
    first = next(iter(channels.values()))
    aligned = [_aligned_with(first, channel, name) for name, channel in channels.items()]

    states: list[Label] = []
    state_sets: list[States] = []
    absorbing: list[Label] = []
    spells: list[Spells] = []
    for name, channel in zip(channels, aligned, strict=True):
        channel_spells = channel.spells()
        spells.append(channel_spells._replace(codes=channel_spells.codes + len(states)))
        states += _prefixed(name, channel.states)
        # A channel may itself have been combined from several.
        state_sets += [_prefixed(name, labels) for labels in channel.channels or [channel.states]]
        if channel.censoring is not None:
            absorbing += _prefixed(name, channel.censoring.absorbing)
    if len(set(states)) < len(states):
        raise DataError("Two channels and their states give the same name.", "Rename a channel.")

    all_changes = [channel.changing for channel in aligned if channel.changing is not None]
    if len(all_changes) > 1:
        raise DataError("Several channels have covariates that change.", "Read them with one of the channels.")
    is_separable = all(channel.channels or not channel.has_overlaps for channel in aligned)
    gaps_are_unknown = is_separable and all(channel.gaps_are_unknown or channel.is_exclusive for channel in aligned)
    dates = [channel.began for channel in aligned if channel.began is not None]
    cohort = replace(
        first,
        changing=all_changes[0] if all_changes else None,
        states=tuple(states),
        channels=tuple(state_sets) if is_separable else None,
        censoring=_joint_censoring(aligned, tuple(absorbing), gaps_are_unknown),
        covariates=_joint_covariates(aligned),
        began=np.fmin.reduce(dates) if dates else None,
        open_ends=any(channel.open_ends for channel in aligned),
        missing_cells=any(channel.missing_cells for channel in aligned),
        has_other_gaps=not gaps_are_unknown,
        table_window=next((channel.table_window for channel in aligned if channel.table_window), None),
        observed_until=None,
        states_after=None,
    )
    starts = np.min([channel.starts for channel in aligned], axis=0)
    ends = np.max([channel.ends for channel in aligned], axis=0)
    return lay_out(cohort, spells[0].joined(*spells[1:]), starts, ends)


def _prefixed(name: Label, labels: Iterable[Label]) -> States:
    """Give the labels that a channel's states have in the combined cohort."""
    return tuple(f"{name}:{label}" for label in labels)


def _aligned_with(first: Records, channel: Records, name: Label) -> Records:
    """Put a channel's individuals in the order of the first's. Raise unless their spans and weights are the same."""
    channel = channel.take(align(first.ids, channel.ids, name))
    starts, ends = blanks_as_unknown(channel).spans
    first_starts, first_ends = blanks_as_unknown(first).spans
    differs_in_span = (starts != first_starts) | (ends != first_ends)
    if differs_in_span.any():
        raise DataError(
            f"Channel {show(name)} is observed over other times than the first for {first.name(differs_in_span)}.",
            "Give all channels one window with censor(end, start), cut(end, start) or normalize_time().",
        )
    differs_in_weight = channel.weights != first.weights
    if differs_in_weight.any():
        raise DataError(
            f"Channel {show(name)} has other weights than the first for {first.name(differs_in_weight)}.",
            "An individual has one weight. Read every channel with the same weight= column.",
        )
    return channel


def _joint_censoring(channels: list[Records], absorbing: States, gaps_are_unknown: bool) -> Censoring | None:
    """Give the censoring of the combined cohort, in which all gaps must mean the same: unknown time, or no state."""
    censorings = [channel.censoring for channel in channels if channel.censoring is not None]
    if not censorings:
        return None
    window = censorings[0].window
    depends_on = tuple(dict.fromkeys(name for censoring in censorings for name in censoring.depends_on))
    if gaps_are_unknown:
        return Censoring(window, absorbing, "unobserved", depends_on)

    first = channels[0]
    for channel in channels:
        # Where one channel goes on and another has ended, the latter's unknown time would become a gap too.
        differs_in_span = (channel.starts != first.starts).any() or (channel.ends != first.ends).any()
        if channel.gaps_are_unknown or differs_in_span:
            raise DataError(
                "Some channels have unknown time, and others have gaps or overlaps that are observed.",
                "Make the observed gaps a state with fill_gaps, or combine the channels first and then censor them.",
            )
    return Censoring(window, absorbing, "empty", depends_on)


def _joint_covariates(channels: list[Records]) -> pd.DataFrame | None:
    """Put the covariates of all channels side by side."""
    tables = [channel.covariates.reset_index(drop=True) for channel in channels if channel.covariates is not None]
    return reduce(_join_columns, tables) if tables else None


def _join_columns(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """Join two tables of covariates. Raise unless they agree in those that both have."""
    shared = left.columns.intersection(right.columns)
    differing = [name for name in shared if not _are_equal(left[name], right[name])]
    if differing:
        raise DataError(
            f"The channels differ in covariate {listing(differing)}.",
            "Read it with one channel only, or give it another name in each.",
        )
    return left.join(right.drop(columns=shared))


def _are_equal(left: pd.Series, right: pd.Series) -> bool:
    """Compare the values alone, since two files may store them in different types."""
    is_known = left.notna()
    return is_known.equals(right.notna()) and left[is_known].tolist() == right[is_known].tolist()


def only_states(records: Records, labels: States) -> Records:
    """Reduce the paths to some states that do not overlap. Time in none of these becomes a gap."""
    new_codes = [labels.index(label) if label in labels else NO_STATE for label in records.states]
    reduced = replace(records.recoded(new_codes, labels), channels=None)
    return lay_out(reduced, reduced.spells(), records.starts, records.ends)


def channels_of(records: Records) -> list[Records]:
    """Take a combined cohort apart into its channels. Any other cohort has none."""
    return [only_states(records, labels) for labels in records.channels or ()]
