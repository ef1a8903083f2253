"""Ordinary names for the columns' roles."""

import re
from collections.abc import Iterable

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import words
from cfda_jax.data.layouts.switches import STARTS, STEPS, STOPS
from cfda_jax.data.text import TEXT

_STARTS = "start|begin|onset|entry|tstart|startdate|starttime|admission|admitted|from"
_ENDS = "end|stop|finish|offset|exit|tstop|enddate|endtime|stoptime|discharge|discharged|until|to"
_PEOPLE = "subject|subj|patient|person|individual|case|participant|respondent|animal|customer|user|client|pers|pat|pt"
_CLOCKS = "time|timestamp|date|datetime|day|days|week|weeks|month|months|year|years|age|at|dt|s|sec|seconds|min|ms"
_NO_EVENT_TIME = rf"(?!.*\b({_STARTS}|{_ENDS}|birth|death|duration|complete)\b)"
_NO_REMARK = r"(?!(comment|note|remark)s? )"
_COUNTERS = "t|days?|weeks?|months?|years?|age|wave|period"
_STATES = "states?|status|stage|activity|behaviou?r|phase"
COVARIATES = ("sex", "gender", "group", "arm", "treatment", "site", "centre", "center")
_WEIGHTS = "weights?|wt|wgt|wght"
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false", "na"}
_DATE = r"^(?:\w{3},? )?(?:[0-9]{1,4}[-./ ]+(?:[0-9]{1,2}|[a-z]{3,9})[-./ ]+[0-9]|[0-9]{8}t|[a-z]{3,9} [0-9]{1,2}, )"
# Each is matched against a name's words, in lower case and with single spaces between them.
PATTERNS = {
    "id": rf"(.* )?id|({_PEOPLE}) ?(id|no|nr|num|number|code)?|id ?({_PEOPLE})|pid|usubjid|case concept name",
    "start": rf"{_NO_REMARK}(\w+ )?({_STARTS})( ({_CLOCKS}))*",
    "end": rf"{_NO_REMARK}(\w+ )?({_ENDS})( ({_CLOCKS}))*",
    "duration": rf"(duration|dur|length|sojourn)( ({_CLOCKS}))*",
    "time": rf"{_NO_EVENT_TIME}((\w+ )?(time|timestamp|date|datetime)( ({_CLOCKS}))?|{_COUNTERS})",
    "state": rf"(\w+ )?({_STATES})( name| code)?|event( name| type)?|descriptor|attribute|concept name",
    "completion": rf"(({_CLOCKS}) )?(complete|completed|completion)( ({_CLOCKS}))*",
    "lifecycle": r"life ?cycle( (transition|id|step|state|status|stage))?",
    "step": rf"(\w+ )?({_STATES}|transition|type)|event",
    "source": r"istate|cstate|(init|initial|from|current|origin|start|source) ?state|state ?(from|init|initial|0)",
    "outcome": r"(\w+ )?(events?|cause|outcome|endpoint)( type| name| code)?|f?status|etype|f?event",
    "happened": r"(event )?(status|event|occurred|happened|observed|indicator|delta|flag)|censor(ed)?|cens",
    "follow-up": rf"(fu|f|e|surv|survival|event|follow ?up|obs|os) ?({_CLOCKS})|follow ?up|time to \w+|aval",
    "weight": rf"(p|f|a|samp|sample|sampling|overview|case|final|per|person|design)? ?({_WEIGHTS})",
    "sequence": r"(\w+ )?(sequences?|seq|path|trajectory|sps|sts)",
}


def named_like(role: str, names: Iterable[Label]) -> list[Label]:
    return [name for name in names if re.fullmatch(PATTERNS[role], words(name))]


def head_of(frame: pd.DataFrame, name: Label, n_rows: int = 2000) -> pd.Series:
    """A column's first cells as text, in lower case and without the empty ones."""
    cells = frame.iloc[:n_rows, list(frame.columns).index(name)].dropna().astype(TEXT).str.strip().str.lower()
    return cells[cells != ""]


def is_binary(frame: pd.DataFrame, name: Label) -> bool:
    return set(head_of(frame, name)) <= _FLAGS


def is_mostly_binary(frame: pd.DataFrame, name: Label) -> bool:
    cells = head_of(frame, name)
    return bool(cells.isin(_FLAGS).sum() >= 0.75 * len(cells))


def is_timestamp(frame: pd.DataFrame, name: Label) -> bool:
    """Whether a column holds dates, as far as its first cells show."""
    return bool(head_of(frame, name).str.contains(_DATE).mean() > 0.9)


def varies_within(frame: pd.DataFrame, name: Label, ids: list[Label]) -> bool:
    """Whether an individual has several values. A file for each individual has no id column."""
    cells = head_of(frame, name)
    owners = [head_of(frame, own).reindex(cells.index) for own in ids if own in frame]
    return bool((cells.groupby(owners).nunique().max() if owners else cells.nunique()) > 1)


def switch_columns(frame: pd.DataFrame, names: Iterable[Label]) -> list[Label]:
    """Those that say of each row whether something starts or stops."""
    heads = {name: head_of(frame, name) for name in names}
    return [
        name
        for name, cells in heads.items()
        if cells.isin(STARTS).any() and cells.isin(STOPS).any() and cells.isin(STEPS).mean() > 0.9
    ]
