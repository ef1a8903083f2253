"""Several channels of the same individuals as one cohort."""

from collections.abc import Mapping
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
    """Channels of the same individuals as one cohort, with states named `channel:state`."""
    if not channels:
        raise DataError("There are no channels to combine.", 'Give a dict such as {"job": jobs, "family": families}.')
    first = next(iter(channels.values()))
    parts: list[Spells] = []
    states: list[str] = []
    aligned: list[Records] = []
    sets: list[States] = []
    absorbing: list[str] = []
    for name, channel in channels.items():
        channel = channel.take(align(first.ids, channel.ids, name))
        differing = (np.array(blanks_as_unknown(channel).spans) != blanks_as_unknown(first).spans).any(axis=0)
        if differing.any():
            raise DataError(
                f"Channel {show(name)} is observed over other times than the first for {first.name(differing)}.",
                "Give all channels one window with censor(end, start), cut(end, start) or normalize_time().",
            )
        if (channel.weights != first.weights).any():
            raise DataError(
                f"Channel {show(name)} has other weights than the first for "
                f"{first.name(channel.weights != first.weights)}.",
                "An individual has one weight. Read every channel with the same weight= column.",
            )
        spells = channel.spells()
        parts.append(spells._replace(codes=spells.codes + len(states)))
        states += [f"{name}:{label}" for label in channel.states]
        aligned.append(channel)
        sets += [tuple(f"{name}:{label}" for label in own) for own in channel.channels or [channel.states]]
        absorbing += [f"{name}:{label}" for label in channel.censoring.absorbing] if channel.censoring else []
    if len(set(states)) < len(states):
        raise DataError("Two channels and their states give the same name.", "Rename a channel.")
    separable = all(channel.channels or not channel.has_overlaps for channel in aligned)
    tables = [channel.covariates.reset_index(drop=True) for channel in aligned if channel.covariates is not None]
    changing = [channel.changing for channel in aligned if channel.changing]
    if len(changing) > 1:
        raise DataError("Several channels have covariates that change.", "Read them with one of the channels.")
    dates = [channel.began for channel in aligned if channel.began is not None]
    cohort = replace(
        first,
        changing=changing[0] if changing else None,
        states=tuple(states),
        channels=tuple(sets) if separable else None,
        censoring=_joint_censoring(aligned, tuple(absorbing), separable),
        covariates=reduce(_joint_covariates, tables) if tables else None,
        began=np.fmin.reduce(dates) if dates else None,
        open_ends=any(channel.open_ends for channel in aligned),
        missing_cells=any(channel.missing_cells for channel in aligned),
        has_other_gaps=not (separable and all(part.gaps_are_unknown or part.is_exclusive for part in aligned)),
        table_window=next((channel.table_window for channel in aligned if channel.table_window), None),
        observed_until=None,
        states_after=None,
    )
    starts, ends = np.min([own.starts for own in aligned], axis=0), np.max([own.ends for own in aligned], axis=0)
    return lay_out(cohort, parts[0].joined(*parts[1:]), starts, ends)


def _are_equal(first: pd.Series, second: pd.Series) -> bool:
    """Compare the values alone, since two files may store them in different types."""
    is_known = first.notna()
    return is_known.equals(second.notna()) and first[is_known].tolist() == second[is_known].tolist()


def _joint_covariates(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    shared = first.columns.intersection(second.columns)
    if differing := [name for name in shared if not _are_equal(first[name], second[name])]:
        raise DataError(
            f"The channels differ in covariate {listing(differing)}.",
            "Read it with one channel only, or give it another name in each.",
        )
    return first.join(second.drop(columns=shared))


def _joint_censoring(channels: list[Records], absorbing: States, separable: bool) -> Censoring | None:
    """In the joint cohort, a channel without a state is either always unknown or always empty."""
    censoring = next((channel.censoring for channel in channels if channel.censoring), None)
    if censoring is None:
        return None
    names = (name for channel in channels if channel.censoring for name in channel.censoring.depends_on)
    depends_on = tuple(dict.fromkeys(names))
    if separable and all(channel.gaps_are_unknown or channel.is_exclusive for channel in channels):
        return Censoring(censoring.window, absorbing, "unobserved", depends_on)
    first = channels[0]
    if any(
        own.gaps_are_unknown or (own.starts != first.starts).any() or (own.ends != first.ends).any() for own in channels
    ):
        raise DataError(
            "Some channels have unknown time, and others have gaps or overlaps that are observed.",
            "Make the observed gaps a state with fill_gaps, or combine the channels first and then censor them.",
        )
    return Censoring(censoring.window, absorbing, "empty", depends_on)


def only_states(records: Records, labels: States) -> Records:
    """The paths in some states that do not overlap, with a gap for all others."""
    codes = [labels.index(label) if label in labels else NO_STATE for label in records.states]
    own = replace(records.recoded(codes, labels), channels=None)
    return lay_out(own, own.spells(), records.starts, records.ends)


def channels_of(records: Records) -> list[Records]:
    return [only_states(records, labels) for labels in records.channels or ()]
