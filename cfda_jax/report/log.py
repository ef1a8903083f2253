"""What the terminal and the report say of a workflow's log: its durations, waits, routes, endings and open cases."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.spells import merge_spells
from cfda_jax.data.time_text import duration_text, unit_name, unit_sentence
from cfda_jax.describe.cases import IDLE_QUANTILE, case_table, cases_of, dates_at, done_states, durations_of, seen_until
from cfda_jax.describe.kaplan_meier import kaplan_meier
from cfda_jax.describe.waiting import waits
from cfda_jax.describe.workflow import endings, routes
from cfda_jax.errors import show
from cfda_jax.report import bottleneck
from cfda_jax.report.calendar import Calendar
from cfda_jax.report.phrases import any_of, counted, state_text
from cfda_jax.wording import count_text, joined, percent

# A sentence names at most so many routes or states, and so many steps of a route.
MAX_NAMED = 3
MAX_NAMED_STEPS = 12
# A route other than the commonest is named if it has this share of the cases.
MIN_ROUTE_SHARE = 0.1
# With this share of long silent cases, the headline also says what holds if they are over.
MIN_IDLE_SHARE = 0.05
# A smaller share of the time is a rounding error.
NEGLIGIBLE_SHARE = 1e-9


def route_text(route: States, max_steps: int | None = None) -> str:
    """Join a route's states by arrows, and count those beyond `max_steps`."""
    text = " → ".join(map(str, route[:max_steps])) or "no state"
    if max_steps and len(route) > max_steps:
        text += f" and {len(route) - max_steps:,} more steps"
    return text


class Log:
    """A cohort as the cases of a workflow, with its tables of `waits`, `routes` and `endings`.

    The states in `done` finish a case. Without any, they are inferred. If `paths` is a sample of a stream, `n_paths`
    counts all its cases.
    """

    def __init__(self, paths: Trajectories, done: Sequence[Label] = (), n_paths: int | None = None) -> None:
        self.paths = paths
        self.named_states = list(done) or None
        self._records = records_as_read(paths)
        self._n_paths = n_paths or len(paths)
        # All times in the tables are durations, even if the paths' are dates.
        self.scale = self._records.scale._replace(calendar=False)
        self.final_states = done_states(self._records, self.named_states)
        self.waits = waits(paths, done=self.named_states)
        self.routes = routes(paths, n=None, done=self.named_states)
        self.endings = endings(paths, done=self.named_states)
        self.calendar = Calendar(paths, self.named_states)

        cases = cases_of(self._records, self.named_states)
        self._durations = durations_of(self._records, cases)
        self._curve = kaplan_meier(self._durations)
        self._cases = case_table(self._records, self.final_states)
        self._is_open = cases.is_open[self._cases.index]
        self._n_unfinished = self._count(self._is_open)
        self._is_idle = self._is_open & self._cases["is_idle"].to_numpy()
        self._n_idle = self._count(self._is_idle)
        self._n_active = self._count(self._is_open & ~self._is_idle)

    def findings(self) -> list[str]:
        """Give a paragraph each on the durations, waits, calendar, open cases, routes and endings."""
        timers = [(timer.before, timer.after) for timer in self.calendar.timers]
        paragraphs = [
            self._durations_finding(),
            bottleneck.finding(self.waits, self.scale, timers) + self._time_between_activities(),
            *self.calendar.findings(),
            self._open_cases_finding(),
        ]
        if not self._is_open.all():
            paragraphs.append(self._routes_finding())
            if len(self.final_states) > 1:
                paragraphs.append(self._endings_finding())
        return paragraphs

    def facts(self) -> dict[str, object]:
        """Give what a summary in JSON has beside the findings."""
        return {
            "unit": unit_name(self.scale),
            "final_states": self.final_states,
            "n_open": self._n_active,
            "n_idle": self._n_idle,
        }

    def _count(self, is_counted: np.ndarray | pd.Series) -> float:
        return float(self._cases.loc[is_counted, "weight"].sum())

    def _durations_finding(self) -> str:
        text = self._quantiles_sentence()
        if self._n_unfinished and not self._is_open.all():
            text += f" This allows for the {counted(self._n_unfinished, 'open case')}."
        text += self._unless_idle_have_ended()
        pace = self.calendar.pace
        if pace is not None:
            direction = "quicker" if pace.after > pace.before else "slower"
            text += f" These times mix the earlier cases with the later, which have been {direction}."
        if self.named_states is None and self.final_states:
            final_states = joined(map(state_text, self.final_states))
            text += f" The cases come to rest in {final_states}; if other states finish a case, name all with --done."
        if self._records.began is not None:
            dates = pd.DatetimeIndex(self._records.began)
            text += f" The cases began from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}."
        if self.scale.working is not None:
            text += f" {self.scale.working.sentence()}"
        elif self.scale.unit is None:
            text += unit_sentence(self.scale)
        if self._records.is_weighted:
            text += " Counts and shares are weighted."
        return text

    def _unless_idle_have_ended(self) -> str:
        """Give the other reading of a log in which many open cases have long been silent, and so may be over."""
        if self._n_idle < MIN_IDLE_SHARE * self._cases["weight"].sum():
            return ""
        idle = self._cases[self._is_idle]
        lengths = self._durations.lengths.copy()
        lengths[idle.index] = idle["duration"]
        is_idle = np.isin(np.arange(len(lengths)), idle.index)
        ended = self._durations._replace(lengths=lengths, is_open=self._durations.is_open & ~is_idle)
        (median,) = kaplan_meier(ended).quantiles([0.5])

        clauses = [] if np.isnan(median) else [f"half take at most {duration_text(median, self.scale)}"]
        if not self._is_idle.all():
            shares = bottleneck.state_shares(waits(self.paths[~is_idle], done=self.named_states))
            if len(shares):
                clauses.append(f"the time of the others is {bottleneck.shares_text(shares)}")
        if not clauses:
            return ""
        return (
            f" But {count_text(self._n_idle)} of them have long been silent. If these were in fact over at their last "
            f"record, {', and '.join(clauses)}."
        )

    def _quantiles_sentence(self) -> str:
        """Say within which times half and nine in ten of the cases are done, as far as the log tells."""
        cases = f"the {len(self.paths):,} cases"
        if self._n_paths > len(self.paths):
            cases = f"a random {len(self.paths):,} of the {self._n_paths:,} cases"
        if not self.final_states:
            return f"How long {cases} take is not known, since no state seems final. Name the final ones with --done."

        goal = "finish" if self.named_states is None else f"reach {any_of(self.named_states)}"
        median, ninth_decile = self._curve.quantiles([0.5, 0.9])
        longest = duration_text(self._curve.known_until, self.scale)
        share_done = percent(1 - self._curve.survival[-1])
        reach = f"{share_done} are done within {longest}, and no case has been followed for longer"
        if np.isnan(median):
            return f"The median time that {cases} take to {goal} is not known yet: {reach}."
        text = f"Half of {cases} take at most {duration_text(median, self.scale)} to {goal}"
        if np.isnan(ninth_decile):
            return f"{text}. How long the slowest tenth take is not known yet: {reach}."
        return f"{text}, and nine in ten at most {duration_text(ninth_decile, self.scale)}."

    def _time_between_activities(self) -> str:
        """Give the sentences to add if the log's activities have ends, and some time passes in none of them."""
        records = self._records
        total_time = self._cases["weight"] @ self._cases["duration"]
        if records.unfinished is None or not total_time:
            return ""
        # With one code for all activities, those that overlap are merged.
        spells = records.spells()
        busy_spells = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)))
        busy_time = records.weights[busy_spells.owners] @ (busy_spells.ends - busy_spells.starts)
        share_between = 1 - busy_time / total_time
        if share_between <= NEGLIGIBLE_SHARE:
            return ""
        return (
            f" A wait runs from the start of one activity to the start of another. For {percent(share_between)} of the "
            "time between a case's first record and its last, no activity is going on."
        )

    def _routes_finding(self) -> str:
        commonest = self.routes.iloc[0]
        if len(self.routes) == 1:
            cases = "finished cases have taken" if self._n_unfinished else "cases take"
            return f"All {cases} the route {route_text(commonest['route'], MAX_NAMED_STEPS)}."
        phrases = []
        for rank, row in enumerate(self.routes.head(MAX_NAMED).itertuples()):
            if rank == 0 or row.share >= MIN_ROUTE_SHARE:
                verb = "never leave" if len(row.route) == 1 else "take"
                phrases.append(f"{percent(row.share)} {verb} {route_text(row.route, MAX_NAMED_STEPS)}")
        shares = "; ".join(phrases)
        cases = "finished cases" if self._n_unfinished else "cases"
        variety = (
            f"The {cases} take {len(self.routes):,} different routes, if a state that is repeated at once counts once"
        )
        if commonest["share"] < MIN_ROUTE_SHARE:
            return f"{variety}, and even the commonest is rare: {shares}."
        return f"{variety}. Of all cases, {'an estimated ' if self._n_unfinished else ''}{shares}."

    def _endings_finding(self) -> str:
        shares = self.endings["share"]
        if shares.empty:
            return "No case enters a state."
        phrases = [f"{show(state)} for {percent(share)}" for state, share in shares.head(MAX_NAMED).items()]
        rare_shares = shares.iloc[MAX_NAMED:]
        if len(rare_shares):
            rare_states = show(rare_shares.index[0]) if len(rare_shares) == 1 else f"one of {len(rare_shares)} others"
            phrases.append(f"{rare_states} for {percent(rare_shares.sum())}")
        text = f"The final state is {joined(phrases)} of the cases."
        unknown_share = 1 - shares.sum()
        if self._n_unfinished and unknown_share > NEGLIGIBLE_SHARE:
            text += f" How the other {percent(unknown_share)} will end is not known yet."
        return text

    def _open_cases_finding(self) -> str:
        when = "at the end of the log"
        if self._records.began is not None:
            last_date = dates_at(self._records, seen_until(self._records)).max()
            when += f" ({last_date:%Y-%m-%d})"
        text = self._unfinished_sentence(when) if self._n_unfinished else f"No case was still open {when}."
        if self._n_idle:
            text += (
                f" Of these, {count_text(self._n_idle)} had been silent for longer than {IDLE_QUANTILE:.0%} of the "
                "completed waits in their state, and so may be stuck or have ended there."
            )
        n_reopened = self._count(self._cases["is_open"] & ~self._is_open)
        if self.named_states is not None and n_reopened:
            text += f" This leaves out {counted(n_reopened, 'case')} that had been done, but had then moved on."
        return text

    def _unfinished_sentence(self, when: str) -> str:
        """Say how many cases were still open, and where."""
        records = self._records
        unfinished = self._cases[self._is_open]
        counts = unfinished.groupby("last_code")["weight"].sum().sort_values(ascending=False, kind="stable")
        phrases = []
        for code, count in counts.head(MAX_NAMED).items():
            state = show(records.states[code]) if code >= 0 else "no state"
            phrases.append(f"{count_text(count)} in {state}")

        share = percent(self._n_unfinished / self._cases["weight"].sum())
        verb = "was" if self._n_unfinished == 1 else "were"
        opening = f"{counted(self._n_unfinished, 'case')} ({share}) {verb} still open {when}"
        if len(counts) > MAX_NAMED:
            return f"{opening}, among them {joined(phrases)}."
        return f"{opening}: {joined(phrases)}."
