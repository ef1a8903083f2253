"""Several channels of the same individuals as one cohort."""

from collections.abc import Mapping
from dataclasses import replace

from cfda_jax.aliases import Label
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.selection import align
from cfda_jax.data.spells import lay_out
from cfda_jax.errors import DataError, show, warn


def combine(channels: Mapping[Label, Records]) -> Records:
    """Channels of the same individuals as one cohort, with states named `channel:state`."""
    if not channels:
        raise DataError("There are no channels to combine.", 'Give a dict such as {"job": jobs, "family": families}.')
    first = next(iter(channels.values()))
    parts: list[Spells] = []
    states: list[str] = []
    for name, channel in channels.items():
        channel = channel.take(align(first.ids, channel.ids, name))
        differing = (channel.starts != first.starts) | (channel.ends != first.ends)
        if differing.any():
            raise DataError(
                f"Channel {show(name)} is observed over other times than the first for {first.name(differing)}.",
                "Give all channels one window with cut(end, start) or normalize_time().",
            )
        if (channel.weights != first.weights).any():
            warn(
                f"Channel {show(name)} has other weights for {first.name(channel.weights != first.weights)}. "
                "Those of the first channel are used."
            )
        spells = channel.spells()
        parts.append(spells._replace(codes=spells.codes + len(states)))
        states += [f"{name}:{label}" for label in channel.states]
    if len(set(states)) < len(states):
        raise DataError("Two channels and their states give the same name.", "Rename a channel.")
    return lay_out(replace(first, states=tuple(states)), parts[0].joined(*parts[1:]), first.starts, first.ends)
