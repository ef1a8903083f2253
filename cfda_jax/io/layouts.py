"""The layouts that a table may have, and all the names by which their columns are known.

A pattern matches the words of a whole name in lower case, so "start time" stands for `StartTime` and `start_time`.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import words
from cfda_jax.data.layouts.epochs import EPOCH_NAME
from cfda_jax.data.layouts.ignored_columns import holds_flags
from cfda_jax.data.layouts.status import may_mark_censoring, may_mean_no_event, means_no_event
from cfda_jax.data.records import Records
from cfda_jax.io import builders
from cfda_jax.io.head import Head
from cfda_jax.io.options import normalised

# A wide table has thousands of names, and each meets dozens of patterns.
_words = lru_cache(2**14, typed=True)(words)


class Names(NamedTuple):
    """A pattern for the words of a column's name, and what must hold of the cells under such a name."""

    pattern: str
    holds: Callable[[Head, Label], bool] = lambda head, name: True
    is_exact: bool = False
    """Whether this is the role's own name, as the manual gives it."""

    def match(self, name: Label) -> bool:
        return re.fullmatch(self.pattern, normalised(name) if self.is_exact else _words(name)) is not None

    def among(self, head: Head, names: Iterable[Label]) -> list[Label]:
        return [name for name in names if self.match(name) and self.holds(head, name)]


def _exact(name: str) -> Names:
    return Names(name, is_exact=True)


def _without(any_word: str) -> str:
    """Give the start of a pattern for names that have none of these words."""
    return rf"(?!.*\b({any_word})\b)"


def _is_state(head: Head, name: Label) -> bool:
    """A status or an event of 0 and 1 says whether something happened, and is no state."""
    return not (words(name) in ("status", "event") and head.is_flag(name))


def _has_values(head: Head, name: Label) -> bool:
    return head.kind(name) != "nothing"


# Ids: patient_id, PTNUM, CaseId. Those who handle a case, and where, have ids too.
_PEOPLE = "subject|subj|patient|person|individual|case|participant|respondent|animal|customer|user|client|pers|pat|pt"
_STAFF = "resource|user|agent|operator|staff|nurse|doctor|physician|clinician|provider|assignee|observer|scorer|rater"
_STAFF += "|author|owner|caller|requester|reporter|by"
_PLACES = "site|cent(re|er)|hospital|clinic|ward|room|bed|school|household|family|team|group|region|country|study"
PERSON = Names(rf"({_PEOPLE}) ?(id|no|nr|num|number|code)?|id ?({_PEOPLE})|pid|usubjid|case concept name")
ANY_ID = Names(rf"(.* )?id|{PERSON.pattern}")
PATH_ID = Names(rf"(?!(\w+ )?({_STAFF}|{_PLACES})( \w+)?$)({ANY_ID.pattern})|\w+ ({_PEOPLE}) id")
STAFF = Names(rf"(.* )?({_STAFF}|organi[sz]ation)( .*)?")

# Times: visit_date, changed_at, "Start (s)", discharge_time, time_in_status.
_STARTS = "start|begin|onset|entry|tstart|startdate|starttime|admission|admitted|from"
_ENDS = "end|stop|finish|offset|exit|tstop|enddate|endtime|stoptime|discharge|discharged|until|to"
_UNITS = "ms|s|secs?|seconds|mins?|minutes|h|hrs|hours|days|weeks|months|years"
_CLOCKS = f"time|timestamp|date|datetime|day|week|month|year|age|at|dt|{_UNITS}"
_IN_UNITS = f"( ({_CLOCKS}|in))*"
_REMARKS = "(comment|note|remark)s?"
_NO_REMARK = f"(?!{_REMARKS} )"
PERIOD = Names("years?|age|wave|period")
ANY_TIME = Names(
    _without(f"{_STARTS}|{_ENDS}|birth|death|duration|complete")
    + rf"((\w+ )?(time|timestamp|date|datetime)( ({_CLOCKS}))?|(\w+ )?\w+ed (at|on)"
    + f"|t|days?|weeks?|months?|{PERIOD.pattern})",
    Head.is_time,
)
ACTUAL_TIME = Names(_without("due|deadline|planned|expected|target|close") + ANY_TIME.pattern, Head.is_time)
PLAIN_BOUND = Names(f"({_STARTS}|{_ENDS}){_IN_UNITS}")
# On their own, "from" and "to" more often hold states.
REMARK = Names(_REMARKS)
ANY_START = Names(rf"(?!from$){_NO_REMARK}(\w+ )?({_STARTS}){_IN_UNITS}", Head.is_time)
ANY_END = Names(rf"(?!to$){_NO_REMARK}(\w+ )?({_ENDS}){_IN_UNITS}", Head.is_time)
COMPLETION = Names(
    rf"(({_CLOCKS}) )?(complete|completed|completion){_IN_UNITS}",
    lambda head, name: head.is_time(name) and not head.is_flag(name),
)
ANY_DURATION = Names(f"(duration|dur|length|sojourn){_IN_UNITS}", Head.is_time)
# These only suggest a length of time: bout_length, hours, handling_time.
LENGTH = Names(
    _without(f"age|since|ago|dose|cost|per|{_STARTS}|{_ENDS}")
    + rf"((.* )?(duration|dur|length|len|sojourn|los|stay|elapsed|spent|lasted)( .*)?|(\w+ )?({_UNITS})"
    + "|(wait|waiting|handling|processing|service|dwell|work|cycle|lead) time|time (in|on) .*)"
    + f"|{ANY_DURATION.pattern}"
)
EPOCH = Names(EPOCH_NAME)
NUMBERED_EPOCH = Names(f"(?=epoch){EPOCH_NAME}")
# The words that tell the date of something from its time of day.
DATE_OR_TIME = ("date", "day", "time", "clock", "hour", "of", "dt", "tm")

# States: sleep_stage, OldValue, toString, istate.
_STATES = "states?|status|stage|activity|behaviou?r|phase"
_OLD = "old|prev|previous|prior|former|before|from"
_NEW = "new|to|after"
_OF_STATE = rf"(\w+ )?({_STATES}|value|string)"
OLD_STATE = Names(rf"({_OLD})( ?{_OF_STATE}| \w+)?|{_OF_STATE} ({_OLD})")
NEW_STATE = Names(f"({_NEW}) ?({_OF_STATE})?|{_OF_STATE} ({_NEW})")
NEXT_STATE = Names(f"next ?({_OF_STATE})?|{_OF_STATE} next|{NEW_STATE.pattern}")
SOURCE = Names("from|istate|cstate|(init|initial|from|current|origin|start|source) ?state|state ?(from|init|initial|0)")
ANY_STATE = Names(
    rf"(?!({_OLD}|next) )((\w+ )?({_STATES})( name| code)?|event( name| type)?|descriptor|attribute|concept name)",
    _is_state,
)
ANY_SEQUENCE = Names(r"(\w+ )?(sequences?|seq|path|trajectory|sps|sts)")
STEP = Names(rf"(\w+ )?({_STATES}|transition|type)|event", Head.is_switch)
LIFECYCLE_STEP = Names(STEP.pattern, lambda head, name: head.is_switch(name) and head.text(name).eq("complete").any())
ANY_LIFECYCLE = Names("life ?cycle( (transition|id|step|state|status|stage))?")
INSTANCE = Names("(concept|activity) instance( id)?")

# Survival analysis: futime, fustat, cause, and CDISC's AVAL and CNSR.
OUTCOME = Names(r"(\w+ )?(events?|cause|outcome|endpoint)( type| name| code)?|f?status|etype|f?event")
HAPPENED = Names(
    "(event )?(status|event|occurred|happened|observed|indicator|delta|flag)|censor(ed)?|cens", Head.is_flag
)
DIED = Names(r"dead|death|died|fail(ed|ure)?|relapsed?|\w*stat", Head.is_flag)
CENSORING_FLAG = Names(".*", lambda head, name: may_mark_censoring(name) and holds_flags(head.cells(name)))
FOLLOW_UP = Names(rf"(fu|f|e|surv|survival|event|follow ?up|obs|os) ?({_CLOCKS})|follow ?up|time to \w+|aval")

# What describes an individual, or says how many it stands for.
COVARIATE = Names("sex|gender|group|arm|treatment|site|centre|center")
WEIGHT = Names("(p|f|a|samp|sample|sampling|survey|case|final|per|person|design)? ?(weights?|wt|wgt|wght)")
FREQUENCY = Names(rf"(({_PEOPLE}|sequence) )?(freq|frequency|counts?)|(n|num|no|number)( of)? ({_PEOPLE}|people)s?")
COUNT = Names(f"{FREQUENCY.pattern}|n|cases|occurrences|percent|pct|share|proportion")
SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")

# A role lists its names from the surest down. The first entry that any column fits gives its candidates.
Role = tuple[Names, ...]
ID = _exact("id"), PATH_ID, ANY_ID
TIME = _exact("time"), ACTUAL_TIME, ANY_TIME, COMPLETION, EPOCH
START = _exact("start"), ANY_START, Names("from", Head.is_time)
END = _exact("end"), _exact("stop"), ANY_END, COMPLETION, Names("to", Head.is_time)
DURATION = _exact("duration"), ANY_DURATION
STATE = _exact("state"), ANY_STATE, NEW_STATE
# A stream of XES always has the first column, which is empty in a log with the second lifecycle.
XES_LIFECYCLES = Names("lifecycle transition", _has_values), Names("lifecycle state", _has_values)
LIFECYCLE = *XES_LIFECYCLES, Names("lifecycle transition"), ANY_LIFECYCLE, LIFECYCLE_STEP
SWITCH = STEP, _exact("status")
SEQUENCE = _exact("state"), ANY_SEQUENCE, Names(f"(?!({ANY_ID.pattern})$).*")
FROM = _exact("from"), SOURCE, _exact("state")
TO = _exact("to"), Names(f"(?!status$|({SOURCE.pattern})$){ANY_STATE.pattern}"), Names("status")
OUTCOME_TIME = _exact("time"), *DURATION, FOLLOW_UP, Names(rf"(?=.*\btime\b){ANY_TIME.pattern}")
CAUSE = _exact("state"), OUTCOME
EVENT_FLAG = OUTCOME._replace(holds=Head.is_flag), CENSORING_FLAG
ENTRY = (Names("entry|tstart|entry time"),)
# The names of times that the manual gives.
OWN_CLOCKS = ("time", "start", "end", "stop", "duration")

# The presets. XES, pm4py, Disco and bupaR name a log's columns so, and a row's time is that of its end.
LOG = {
    "id": ("case concept name", "case id", "caseid"),
    "state": ("concept name", "activity", "activity id"),
    "time": ("time timestamp", "complete timestamp", "timestamp", "complete"),
    "start": ("start timestamp", "time start timestamp"),
}
# Only a log has one of these. Without any, a column that has a role's own name is meant as it says.
SURE_OF_LOG = ("case concept name", "concept name", "time timestamp", "complete timestamp", "activity instance id")
CASE_PREFIX = r"^(case:|\(case\) ?)"
# R's etm has these columns in this order, and a row's time ends a stay.
ETM = ("from", "to", "time")
BORIS = {"id": "observation id", "state": "behavior", "start": "start s", "end": "stop s"}
# A header is the row with most of these.
HEADER_NAMES: tuple[str, ...] = ("id", "time", "state", "start", "end", "duration", "case id", "complete timestamp")
HEADER_NAMES += ("case:concept:name", "concept:name", "time:timestamp", "case_id", "activity", "timestamp")
# A file of one column is a hypnogram if it has such a header, or mostly such cells.
STAGE_HEADER = Names("hypnogram|(sleep ?)?(stages?|scores?|scoring)")
SLEEP_STAGE = (
    r"(sleep[ _-])?(stage[ _-]?)?(w|wake|awake|r|rem|sws|light|deep|(n|s|nrem|non-rem)[ -]?[1-4]?|-?\d(\.0)?"
    r"|\?|n/a|mt|movement( time)?|unscored|artifact)( sleep)?"
)


def quiet_labels(head: Head, name: Label) -> list[str]:
    """List a column's labels that seem to say that nothing happened, as they are written."""
    labels = head.labels(name)
    sure = [label for label in labels if means_no_event(label)]
    if sure or not OUTCOME.match(name):
        return sure
    return [label for label in labels if label.lower() in ("0", "lost") or may_mean_no_event(label)]


class Layout(NamedTuple):
    """One shape of table. What must hold of its rows is in row_rules.py."""

    build: Callable[[builders.TypedRows], Records]
    shapes: tuple[Mapping[str, Role], ...]
    """The roles that it needs. Of several sets, the first that the table has counts."""
    optional: Mapping[str, Role] = {}
    """The roles that it may have. One without names is played only by a column that the user names."""
    options: tuple[str, ...] = ()
    """The options that it takes, among those which not all layouts do."""
    needs: tuple[str, ...] = ()
    """Options of which one must be given, unless the layout itself is."""
    has_one_row_each: bool = False


_GRID = ("columns", "times", "inclusive")
LAYOUTS = {
    "events": Layout(
        builders.build_events,
        ({"time": TIME, "state": STATE},),
        {"lifecycle": LIFECYCLE, "end": ()},
        ("until", "inclusive", "changing"),
    ),
    "spells": Layout(
        builders.build_spells,
        (
            {"start": START, "end": END, "state": STATE},
            {"start": START, "duration": DURATION, "state": STATE},
            {"end": END, "duration": DURATION, "state": STATE},
        ),
        options=("until", "inclusive", "changing"),
    ),
    "durations": Layout(builders.build_durations, ({"duration": DURATION, "state": STATE},)),
    "transitions": Layout(
        builders.build_transitions,
        ({"start": START, "end": END, "to": TO}, {"start": START, "end": END, "status": ()}),
        {"state": FROM, "status": (_exact("status"),)},
        ("to", "initial", "censored", "changing"),
    ),
    "outcomes": Layout(
        builders.build_outcomes,
        ({"time": OUTCOME_TIME},),
        {"state": CAUSE, "status": EVENT_FLAG, "start": ENTRY},
        ("initial", "censored"),
        needs=("initial", "censored"),
    ),
    "switches": Layout(
        builders.build_switches,
        ({"time": TIME, "state": STATE, "status": SWITCH},),
        options=("until",),
    ),
    "binary": Layout(builders.build_binary, ({"time": TIME},), options=("columns", "inclusive")),
    "milestones": Layout(
        builders.build_milestones,
        ({},),
        {"start": (), "end": ()},
        ("milestones", "initial", "censored", "until"),
        needs=("milestones",),
        has_one_row_each=True,
    ),
    "sequences": Layout(
        builders.build_sequences,
        ({"state": SEQUENCE},),
        options=("inclusive",),
        has_one_row_each=True,
    ),
    "wide": Layout(builders.build_wide, ({},), options=_GRID, has_one_row_each=True),
    "indicators": Layout(builders.build_indicators, ({"state": STATE},), options=_GRID),
    "curves": Layout(builders.build_curves, ({},), options=(*_GRID, "bins"), needs=("bins",), has_one_row_each=True),
}
GRIDS = ("wide", "indicators", "curves")
