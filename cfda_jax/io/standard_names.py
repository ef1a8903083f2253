"""The names that XES, pm4py, Disco and bupaR give to the columns of a workflow's log."""

import re

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.synonyms import head_of, named_like, switch_columns

# By role, as words, with the surest first. A row's time is that of its end.
STANDARD = {
    "id": ("case concept name", "case id", "caseid"),
    "state": ("concept name", "activity"),
    "time": ("time timestamp", "complete timestamp", "timestamp"),
    "start": ("start timestamp", "time start timestamp"),
}
# Only a log has one of these. Without any, a column that has one of our own names may be meant as it says.
SURE = ("case concept name", "concept name", "time timestamp", "complete timestamp", "activity instance id")
OWN_CLOCKS = ("time", "start", "end", "stop", "duration")
CASE_PREFIX = r"^(case:|\(case\) ?)"


def standard_columns(header: list[Label]) -> dict[str, Label]:
    by_words: dict[str, Label] = {}
    for name in header:
        by_words.setdefault(words(name), name)
    found = {role: [by_words[own] for own in names if own in by_words] for role, names in STANDARD.items()}
    roles = {role: names[0] for role, names in found.items() if names}
    if "time" not in roles and {"start", "complete"} <= set(by_words):  # bupaR's activity log
        roles |= {"start": by_words["start"], "time": by_words["complete"]}
    return roles


def _yielding_to_own_names(frame: pd.DataFrame, roles: dict[str, Label]) -> dict[str, Label]:
    """Beside the case and the activity, a column `id` that numbers the rows or a fixed `state` is another thing."""
    own = {normalised(name): name for name in frame.columns if name not in roles.values()}
    if any(name in own for name in OWN_CLOCKS):
        return {}
    cases = head_of(frame, roles["id"])
    if "id" in own and (cases.is_unique or not head_of(frame, own["id"]).is_unique):
        roles = roles | {"id": own["id"]}
    if "state" in own and head_of(frame, own["state"]).groupby(cases).nunique().max() > 1:
        roles = roles | {"state": own["state"]}
    return roles


def log_roles(frame: pd.DataFrame) -> dict[str, Label]:
    """The id, the state, the time and perhaps the start of a table that is plainly a log. Of any other, nothing."""
    if declared := frame.attrs.get("roles"):
        return declared
    roles = standard_columns(list(frame.columns))
    if not {"id", "state", "time"} <= set(roles):
        return {}
    return roles if any(words(name) in SURE for name in frame.columns) else _yielding_to_own_names(frame, roles)


def lifecycle_column(frame: pd.DataFrame, free: list[Label]) -> Label:
    """By its name, or else a status that starts and completes."""
    declared = [name for name in names_of(frame.attrs.get("roles", {}).get("lifecycle")) if name in free]
    named = sorted(named_like("lifecycle", free), key=lambda name: words(name) != "lifecycle transition")
    statuses = switch_columns(frame, named_like("step", free))
    return next(
        iter([*declared, *named, *(own for own in statuses if (head_of(frame, own) == "complete").any())]), None
    )


def without_case_prefixes(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A case's attribute may be asked for by its plain name, as a formula must."""
    absent = options.named_columns - set(map(normalised, frame.columns))
    plain = {name: re.sub(CASE_PREFIX, "", name) for name in frame.columns if isinstance(name, str)}
    renamed = {name: own for name, own in plain.items() if normalised(own) in absent}
    return frame.rename(columns=renamed) if renamed else frame
