"""Recognises the exports of XES, pm4py, Disco, bupaR and BORIS, whose names settle the roles."""

from collections.abc import Mapping
from typing import NamedTuple

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import words
from cfda_jax.io.head import Head
from cfda_jax.io.layouts import BORIS, LOG, OWN_CLOCKS, SURE_OF_LOG
from cfda_jax.io.options import Options, normalised

# With any of these options the user means another layout than a preset has.
_OF_OTHER_LAYOUTS = ("duration", "to", "status", "initial", "milestones", "censored", "bins", "columns", "times")


class Preset(NamedTuple):
    """The roles that a table's standard names settle."""

    ids: tuple[Label, ...] = ()
    roles: Mapping[str, Label] = {}
    layouts: tuple[str, ...] = ()
    """The layouts that it may have, in which no other column then holds a time. Without any, all are open."""
    is_log: bool = False


def preset_of(head: Head, names: list[Label], declared: Mapping[str, Label], options: Options) -> Preset:
    """Find the preset that these columns fit. `declared` are the roles that the file itself gives them."""
    is_other = any(getattr(options, option) is not None for option in _OF_OTHER_LAYOUTS)
    is_open = options.layout in ("auto", "events", "spells") and not is_other
    by_words = {words(name): name for name in reversed(names)}
    roles = {role: by_words[name] for role, name in BORIS.items() if name in by_words}
    if {"id", "state"} <= set(roles):
        # A path is one subject in one observation. The tabular export has a row for each start and each stop.
        subjects = [name for name in names if words(name) == "subject" and head.kind(name) != "nothing"]
        ids = (roles.pop("id"), *subjects)
        has_spells = is_open and len(roles) == 3 and options.time is None and options.layout != "events"
        if has_spells or not head.is_unique(ids[0]):
            return Preset(ids, roles, ("spells",)) if has_spells else Preset(ids)
    if not is_open:
        return Preset()

    roles = dict(declared) or _log_roles(head, by_words)
    if not roles:
        return Preset()
    ids = (roles.pop("id"),)
    if "time" not in roles:
        return Preset(ids, roles)
    if options.end is not None and "start" not in roles:
        return Preset(ids, roles | {"start": roles["time"]}, ("events", "spells"), is_log=True)
    return Preset(ids, roles | {"end": roles["time"]}, ("events", "spells"), is_log=True)


def _log_roles(head: Head, by_words: dict[str, Label]) -> dict[str, Label]:
    """Give the roles of a log's standard names, or none if the table is no log."""
    roles = {role: by_words[name] for role, names in LOG.items() for name in reversed(names) if name in by_words}
    if not {"id", "state"} <= set(roles):
        return {}
    if words(roles.get("time")) == "complete":
        # bupaR's activity log has a column for each step. On its own, the word says too little.
        if "start" in by_words:
            roles["start"] = by_words["start"]
        else:
            del roles["time"]
    if "time" in roles and by_words.keys() & set(SURE_OF_LOG):
        return roles

    # These names are ordinary words, so they yield to the roles' own names.
    exact = {normalised(name): name for name in by_words.values() if name not in roles.values()}
    if exact.keys() & set(OWN_CLOCKS):
        return {} if exact.keys() & {"id", "state"} else {"id": roles["id"], "state": roles["state"]}
    if "id" in exact and (head.is_unique(roles["id"]) or not head.is_unique(exact["id"])):
        roles["id"] = exact["id"]
    if "state" in exact and head.varies(exact["state"], [roles["id"]]):
        roles["state"] = exact["state"]
    return roles
