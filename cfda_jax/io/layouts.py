"""The layouts that a table may have, and all the names by which their columns are known.

A role lists its names from the surest down. The first entry that any column fits gives the candidates for that role.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of, words
from cfda_jax.data.layouts.epochs import EPOCH_NAME, are_even
from cfda_jax.data.layouts.ignored_columns import holds_entries, holds_flags
from cfda_jax.data.layouts.sequences import looks_like_sequences
from cfda_jax.data.layouts.status import marks_censoring, may_mark_censoring, may_mean_no_event, means_no_event
from cfda_jax.data.records import Records
from cfda_jax.io import builders
from cfda_jax.io.head import N_ID_ROWS, Head
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.schema import Schema


class Names(NamedTuple):
    """A pattern for the words of a column's name, and what must hold of the cells under such a name."""

    pattern: str
    holds: Callable[[Head, Label], bool] = lambda head, name: True
    is_exact: bool = False
    """Whether this is the role's own name, as the manual gives it."""

    def match(self, name: Label) -> bool:
        return re.fullmatch(self.pattern, normalised(name) if self.is_exact else words(name)) is not None

    def among(self, head: Head, names: Iterable[Label]) -> list[Label]:
        return [name for name in names if self.match(name) and self.holds(head, name)]


def _exact(name: str) -> Names:
    return Names(name, is_exact=True)


def _is_state(head: Head, name: Label) -> bool:
    """A status or an event of 0 and 1 says whether something happened, and is no state."""
    return not (words(name) in ("status", "event") and head.is_flag(name))


def _has_completions(head: Head, name: Label) -> bool:
    return head.is_switch(name) and bool((head.text(name) == "complete").any())


def _is_censoring_flag(head: Head, name: Label) -> bool:
    return may_mark_censoring(name) and holds_flags(head.cells(name))


_PEOPLE = "subject|subj|patient|person|individual|case|participant|respondent|animal|customer|user|client|pers|pat|pt"
_STAFF = "resource|user|agent|operator|staff|nurse|doctor|physician|clinician|provider|assignee|observer|scorer|rater"
_STARTS = "start|begin|onset|entry|tstart|startdate|starttime|admission|admitted|from"
_ENDS = "end|stop|finish|offset|exit|tstop|enddate|endtime|stoptime|discharge|discharged|until|to"
_UNITS = "ms|s|secs?|seconds|mins?|minutes|h|hrs|hours|days|weeks|months|years"
_CLOCKS = f"time|timestamp|date|datetime|day|week|month|year|age|at|dt|{_UNITS}"
_IN_UNITS = f"( ({_CLOCKS}|in))*"
_NO_REMARK = "(?!(comment|note|remark)s? )"
_NO_BOUND = rf"(?!.*\b({_STARTS}|{_ENDS}|birth|death|duration|complete)\b)"
_STATES = "states?|status|stage|activity|behaviou?r|phase"
_OLD, _NEW = "old|prev|previous|prior|former|before|from", "new|to|after"
_OF_STATE = rf"(\w+ )?({_STATES}|value|string)"

PERSON = Names(rf"({_PEOPLE}) ?(id|no|nr|num|number|code)?|id ?({_PEOPLE})|pid|usubjid|case concept name")
ANY_ID = Names(rf"(.* )?id|{PERSON.pattern}")
ANY_TIME = Names(
    rf"{_NO_BOUND}((\w+ )?(time|timestamp|date|datetime)( ({_CLOCKS}))?|(\w+ )?\w+ed (at|on)"
    "|t|days?|weeks?|months?|years?|age|wave|period)",
    Head.is_time,
)
PLAIN_BOUND = Names(f"({_STARTS}|{_ENDS}){_IN_UNITS}")
ANY_START = Names(rf"(?!from$){_NO_REMARK}(\w+ )?({_STARTS}){_IN_UNITS}", Head.is_time)
ANY_END = Names(rf"(?!to$){_NO_REMARK}(\w+ )?({_ENDS}){_IN_UNITS}", Head.is_time)
COMPLETION = Names(
    rf"(({_CLOCKS}) )?(complete|completed|completion){_IN_UNITS}",
    lambda head, name: head.is_time(name) and not head.is_flag(name),
)
ANY_DURATION = Names(f"(duration|dur|length|sojourn){_IN_UNITS}", Head.is_time)
LENGTH = Names(
    r"(?!.*\b(age|since|ago|dose|cost|per)\b)((.* )?(duration|dur|length|len|sojourn|los|stay|elapsed|spent|lasted)"
    rf"( .*)?|(\w+ )?({_UNITS})|(wait|waiting|handling|processing|service|dwell|work|cycle|lead) time|time (in|on) .*)",
    Head.is_time,
)
EPOCH = Names(EPOCH_NAME)
NUMBERED_EPOCH = Names(f"(?=epoch){EPOCH_NAME}")
# The words that tell the date of something from its time of day.
DATE_OR_TIME = ("date", "day", "time", "clock", "hour", "of", "dt", "tm")
OLD_STATE = Names(f"({_OLD}) ?({_OF_STATE})?|{_OF_STATE} ({_OLD})")
NEW_STATE = Names(f"({_NEW}) ?({_OF_STATE})?|{_OF_STATE} ({_NEW})")
NEXT_STATE = Names(f"next ?({_OF_STATE})?|{_OF_STATE} next|{NEW_STATE.pattern}")
SOURCE = Names("from|istate|cstate|(init|initial|from|current|origin|start|source) ?state|state ?(from|init|initial|0)")
ANY_STATE = Names(
    rf"(?!({_OLD}|next) )((\w+ )?({_STATES})( name| code)?|event( name| type)?|descriptor|attribute|concept name)",
    _is_state,
)
STEP = Names(rf"(\w+ )?({_STATES}|transition|type)|event", Head.is_switch)
ANY_LIFECYCLE = Names("life ?cycle( (transition|id|step|state|status|stage))?")
OUTCOME = Names(r"(\w+ )?(events?|cause|outcome|endpoint)( type| name| code)?|f?status|etype|f?event")
HAPPENED = Names(
    "(event )?(status|event|occurred|happened|observed|indicator|delta|flag)|censor(ed)?|cens", Head.is_flag
)
DIED = Names(r"dead|death|died|fail(ed|ure)?|relapsed?|\w*stat", Head.is_flag)
CENSORING_FLAG = Names(".*", _is_censoring_flag)
FOLLOW_UP = Names(rf"(fu|f|e|surv|survival|event|follow ?up|obs|os) ?({_CLOCKS})|follow ?up|time to \w+|aval")
COVARIATE = Names("sex|gender|group|arm|treatment|site|centre|center")
WEIGHT = Names("(p|f|a|samp|sample|sampling|survey|case|final|per|person|design)? ?(weights?|wt|wgt|wght)")
FREQUENCY = Names(rf"(({_PEOPLE}|sequence) )?(freq|frequency|counts?)|(n|num|no|number)( of)? ({_PEOPLE}|people)s?")
COUNT = Names(f"{FREQUENCY.pattern}|n|cases|occurrences|percent|pct|share|proportion")
SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")

Role = tuple[Names, ...]
ID = _exact("id"), Names(rf"(?!({_STAFF})\b)({ANY_ID.pattern})"), ANY_ID
TIME = _exact("time"), ANY_TIME, COMPLETION, EPOCH
START = _exact("start"), ANY_START, Names("from", Head.is_time)
END = _exact("end"), _exact("stop"), ANY_END, COMPLETION, Names("to", Head.is_time)
DURATION = _exact("duration"), ANY_DURATION
STATE = _exact("state"), ANY_STATE, NEW_STATE
LIFECYCLE = Names("lifecycle transition"), ANY_LIFECYCLE, STEP._replace(holds=_has_completions)
SWITCH = STEP, _exact("status")
SEQUENCE = (
    _exact("state"),
    Names(r"(\w+ )?(sequences?|seq|path|trajectory|sps|sts)"),
    Names(f"(?!({ANY_ID.pattern})$).*"),
)
FROM = _exact("from"), SOURCE, _exact("state")
TO = _exact("to"), Names(f"(?!status$|({SOURCE.pattern})$){ANY_STATE.pattern}"), Names("status")
OUTCOME_TIME = _exact("time"), _exact("duration"), ANY_DURATION, FOLLOW_UP, Names(rf"(?=.*\btime\b){ANY_TIME.pattern}")
CAUSE = _exact("state"), OUTCOME
EVENT_FLAG = OUTCOME._replace(holds=Head.is_flag), CENSORING_FLAG
ENTRY = (Names("entry|tstart|entry time"),)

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
    labels = [str(label).strip().removesuffix(".0") for label in head.cells(name, N_ID_ROWS).dropna().unique()[:100]]
    sure = [label for label in labels if means_no_event(label)]
    if sure or not OUTCOME.match(name):
        return sure
    return [label for label in labels if label.lower() in ("0", "lost") or may_mean_no_event(label)]


def _spells_hold(head: Head, schema: Schema, options: Options) -> bool:
    """An end with a duration makes spells only if it is the end of each row, and not of the follow-up."""
    return "start" in schema.roles or not head.is_fixed(schema.roles["end"], schema.ids)


def _durations_hold(head: Head, schema: Schema, options: Options) -> bool:
    """Beside a start and an end, a duration says nothing new."""
    if options.layout != "auto" or options.duration is not None:
        return True
    bounds = (names.among(head, head.names) for names in (ANY_START, ANY_END))
    return not all(any(not head.is_fixed(name, schema.ids) for name in names) for names in bounds)


def _transitions_hold(head: Head, schema: Schema, options: Options) -> bool:
    """The rows lead from the states of one column to those of another, unless the user has said so."""
    source, target, status = (schema.roles.get(role) for role in ("state", "to", "status"))
    if status is not None and options.status is None and options.to is not None:
        return False
    if options.layout != "auto" or any(given is not None for given in (options.to, options.initial, options.censored)):
        return True
    if source is None or not SOURCE.match(source):
        return False
    if normalised(source) == "from" and normalised(target) == "to":
        return "state" not in map(normalised, head.names)
    sources, targets = head.text(source), head.text(target)
    # A table of spells may keep each individual's first state beside them.
    is_first = ~head.owners(schema.ids).duplicated()
    is_baseline = (sources == targets)[is_first].all() and not head.varies(source, schema.ids)
    are_related = sources.isin(targets).any() or quiet_labels(head, target) or words(source) == "istate"
    return bool(are_related and not is_baseline)


def _outcomes_hold(head: Head, schema: Schema, options: Options) -> bool:
    """One column says what happened, and no other is needed to say that nothing did."""
    time, cause, status, start = (schema.roles.get(role) for role in ("time", "state", "status", "start"))
    if start is not None and options.start is None and not holds_entries(head.cells(start), [head.cells(time)]):
        return False
    if cause is not None and options.state is None and options.censored is None and OUTCOME.match(cause):
        return not head.is_flag(cause) and (status is None or _is_status_needed(head, schema, options))
    return cause is not None if status is None else _is_status_needed(head, schema, options)


def _is_status_needed(head: Head, schema: Schema, options: Options) -> bool:
    cause, status = schema.roles.get("state"), schema.roles["status"]
    if options.status is not None:
        return True
    if not may_mark_censoring(status):
        return options.censored is None
    censored = [str(label).lower() for label in names_of(options.censored)]
    is_in_cause = cause is not None and (quiet_labels(head, cause) or head.text(cause).isin(censored).any())
    return not is_in_cause or (marks_censoring(status) and not censored)


def _switches_hold(head: Head, schema: Schema, options: Options) -> bool:
    is_asked = options.layout != "auto" or options.status is not None
    return is_asked or (options.lifecycle is None and head.is_switch(schema.roles["status"]))


def _binary_holds(head: Head, schema: Schema, options: Options) -> bool:
    """A table of survival times has a time and columns of 0 and 1 too, but one row for each individual."""
    if options.layout != "auto" or options.columns is not None:
        return bool(schema.marks) and (options.layout != "auto" or options.time is not None)
    has_outcome = any(HAPPENED.match(name) or DIED.match(name) or may_mark_censoring(name) for name in schema.marks)
    has_state = any(names.among(head, head.names) for names in STATE[:2])
    if len(schema.marks) < 2 or has_outcome or has_state or not head.repeats(schema.ids):
        return False
    time = schema.roles["time"]
    return ANY_ID.match(schema.ids[0]) or head.kind(time) != "number" or are_even(head.ticks(time))


def _grid_holds(head: Head, schema: Schema, options: Options) -> bool:
    """There are columns for times, and no column is called as the time of a row is."""
    if options.layout != "auto" or any(given is not None for given in (options.columns, options.times, options.bins)):
        return True
    header = set(map(normalised, head.names))
    has_clock = header & {"time", "duration"} or ("start" in header and header & {"end", "stop"})
    return not has_clock and (len(schema.grid) >= 2 or "%" in (options.time_format or ""))


def _has_flags(head: Head, schema: Schema) -> bool:
    return all(head.is_flag(name) for name in schema.grid[:20])


def _indicators_hold(head: Head, schema: Schema, options: Options) -> bool:
    if options.layout != "auto" or options.state is not None:
        return _grid_holds(head, schema, options)
    is_plain = normalised(schema.roles["state"]) == "state" or head.repeats(schema.ids)
    return is_plain and _grid_holds(head, schema, options) and _has_flags(head, schema)


def _wide_holds(head: Head, schema: Schema, options: Options) -> bool:
    """Rows of 0 and 1 that run through the same few labels again and again are indicators."""
    if options.layout != "auto" or schema.ids or not _has_flags(head, schema):
        return _grid_holds(head, schema, options)
    for name in [name for name in head.names if name not in schema.grid][:30]:
        codes, labels = pd.factorize(head.text(name))
        if (
            1 < len(labels) <= len(codes) / 2
            and len(codes) > 5
            and (codes[len(labels) :] == codes[: -len(labels)]).all()
        ):
            return False
    return _grid_holds(head, schema, options)


def _sequences_hold(head: Head, schema: Schema, options: Options) -> bool:
    """A column without a telling name must be the only one that could hold the sequences."""
    name = schema.roles["state"]
    others = [other for other in head.names if other not in schema.columns and words(other) and not COUNT.match(other)]
    is_named = options.state is not None or any(names.match(name) for names in SEQUENCE[:2])
    if not is_named and not all(map(ANY_ID.match, others)):
        return False
    has_one_row_each = head.owners(schema.ids).duplicated().mean() < 0.25
    are_sequences = head.kind(name) != "number" or is_named
    return options.layout != "auto" or (has_one_row_each and are_sequences and looks_like_sequences(head.text(name)))


class Layout(NamedTuple):
    """One shape of table."""

    build: Callable[[builders.TypedRows], Records]
    shapes: tuple[Mapping[str, Role], ...]
    """The roles that it needs. Of several sets, the first that the table has counts."""
    optional: Mapping[str, Role] = {}
    """The roles that it may have. One without names is played only by a column that the user names."""
    options: tuple[str, ...] = ()
    """The options that it takes, among those which not all layouts do."""
    needs: tuple[str, ...] = ()
    """Options of which one must be given, unless the layout itself is."""
    holds: Callable[[Head, Schema, Options], bool] = lambda head, schema, options: True
    """What must be true of its rows."""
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
        holds=_spells_hold,
    ),
    "durations": Layout(builders.build_durations, ({"duration": DURATION, "state": STATE},), holds=_durations_hold),
    "transitions": Layout(
        builders.build_transitions,
        ({"start": START, "end": END, "to": TO}, {"start": START, "end": END, "status": ()}),
        {"state": FROM, "status": (_exact("status"),)},
        ("to", "initial", "censored", "changing"),
        holds=_transitions_hold,
    ),
    "outcomes": Layout(
        builders.build_outcomes,
        ({"time": OUTCOME_TIME},),
        {"state": CAUSE, "status": EVENT_FLAG, "start": ENTRY},
        ("initial", "censored"),
        needs=("initial", "censored"),
        holds=_outcomes_hold,
    ),
    "switches": Layout(
        builders.build_switches,
        ({"time": TIME, "state": STATE, "status": SWITCH},),
        options=("until",),
        holds=_switches_hold,
    ),
    "binary": Layout(builders.build_binary, ({"time": TIME},), options=("columns", "inclusive"), holds=_binary_holds),
    "milestones": Layout(
        builders.build_milestones,
        ({},),
        {"start": (), "end": ()},
        ("milestones", "initial"),
        needs=("milestones",),
        has_one_row_each=True,
    ),
    "sequences": Layout(
        builders.build_sequences,
        ({"state": SEQUENCE},),
        options=("inclusive",),
        holds=_sequences_hold,
        has_one_row_each=True,
    ),
    "wide": Layout(builders.build_wide, ({},), options=_GRID, holds=_wide_holds, has_one_row_each=True),
    "indicators": Layout(builders.build_indicators, ({"state": STATE},), options=_GRID, holds=_indicators_hold),
    "curves": Layout(builders.build_curves, ({},), options=(*_GRID, "bins"), needs=("bins",), has_one_row_each=True),
}
GRIDS = ("wide", "indicators", "curves")
