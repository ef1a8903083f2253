"""What the terminal and the report say of a workflow's log: its durations, waits, routes, endings and open cases."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.spells import merge_spells
from cfda_jax.data.time_text import duration_text, unit_name, unit_sentence
from cfda_jax.describe.cases import IDLE_QUANTILE, case_table, dates_at
from cfda_jax.describe.quantiles import quantiles_by
from cfda_jax.describe.waiting import longest, waits
from cfda_jax.describe.workflow import endings, routes
from cfda_jax.errors import show
from cfda_jax.report.phrases import inflected
from cfda_jax.wording import count_text, joined, percent

# A state is final if at least this share of its visits is a path's last.
MIN_FINAL_SHARE = 0.5
# A sentence names at most so many routes or states, and so many steps of a route.
MAX_NAMED = 3
MAX_NAMED_STEPS = 12
# A route other than the commonest is named if it has this share of the cases.
MIN_ROUTE_SHARE = 0.1
# A smaller share of the time is a rounding error.
NEGLIGIBLE_SHARE = 1e-9
_WAITS_HOLD = {1: "One wait holds", 2: "Two waits hold", 3: "Three waits hold", 4: "Four waits hold"}


def route_text(route: States, max_steps: int | None = None) -> str:
    """Join a route's states by arrows, and count those beyond `max_steps`."""
    text = " → ".join(map(str, route[:max_steps])) or "no state"
    if max_steps and len(route) > max_steps:
        text += f" and {len(route) - max_steps:,} more steps"
    return text


def _counted(count: float, noun: str) -> str:
    return f"{count_text(count)} {inflected(noun, count)}"


class Log:
    """A cohort as the cases of a workflow, with its tables of `waits`, `routes` and `endings`.

    `absorbing` states are final, as are those in which most visits end. If `paths` is a sample of a stream, `n_paths`
    counts all its cases.
    """

    def __init__(self, paths: Trajectories, absorbing: Collection[Label] = (), n_paths: int | None = None) -> None:
        self.paths = paths
        self._records = records_of(paths)
        self._n_paths = n_paths or len(paths)
        # All times in the tables are durations, even if the paths' are dates.
        self.scale = self._records.scale._replace(calendar=False)
        self.waits = waits(paths, completed=True)
        self.routes = routes(paths, n=None, done=False)
        self.endings = endings(paths, done=False)
        is_final = self.endings["share_of_visits"] >= MIN_FINAL_SHARE
        self._final_states = {*absorbing, *self.endings.index[is_final]}

        self._cases = case_table(self._records, self._final_states)
        is_open = self._cases["is_open"]
        is_idle = self._cases["is_idle"]
        self._n_unfinished = self._count(is_open)
        self._n_idle = self._count(is_idle)
        self._n_active = self._count(is_open & ~is_idle)

    def findings(self) -> list[str]:
        """Give a paragraph each on the durations, the waits, the routes, the endings and the open cases."""
        return [
            self._durations_finding(),
            self._waits_finding() + self._time_between_activities(),
            self._routes_finding(),
            self._endings_finding(),
            self._open_cases_finding(),
        ]

    def facts(self) -> dict[str, object]:
        """Give what a summary in JSON has beside the findings."""
        return {
            "unit": unit_name(self.scale),
            "final_states": [state for state in self._records.states if state in self._final_states],
            "n_open": self._n_active,
            "n_idle": self._n_idle,
        }

    def _count(self, is_counted: pd.Series) -> float:
        return float(self._cases.loc[is_counted, "weight"].sum())

    def _duration_quantile(self, cases: pd.DataFrame, level: float) -> str:
        """Word the duration within which this share of some cases is over."""
        one_group = np.zeros(len(cases), int)
        quantiles = quantiles_by(one_group, cases["duration"].to_numpy(), cases["weight"].to_numpy(), [level])
        return duration_text(quantiles[0, 0], self.scale)

    def _durations_finding(self) -> str:
        if self._n_paths > len(self.paths):
            cases = f"a random {len(self.paths):,} of the {self._n_paths:,} cases"
        else:
            cases = f"the {len(self.paths):,} cases"
        median = self._duration_quantile(self._cases, 0.5)
        ninth_decile = self._duration_quantile(self._cases, 0.9)
        text = (
            f"Half of {cases} take at most {median} from their first record to their last, and nine in ten at most "
            f"{ninth_decile}."
        )
        finished = self._cases[~self._cases["is_open"]]
        if len(finished):
            median_of_finished = self._duration_quantile(finished, 0.5)
            if median_of_finished != median:
                text += f" Of those that stop in a final state, half take at most {median_of_finished}."
        if self._records.began is not None:
            dates = pd.DatetimeIndex(self._records.began)
            text += f" The cases began from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}."
        if self.scale.unit is None:
            text += unit_sentence(self.scale)
        if self._records.is_weighted:
            text += " Counts and shares are weighted."
        return text

    def _waits_finding(self) -> str:
        longest_waits = longest(self.waits)
        if longest_waits.empty:
            return "No time passes between entering one state and entering another."
        with_shares = len(longest_waits) > 1
        phrases = [self._wait_phrase(wait, with_shares) for wait in longest_waits.itertuples()]
        share = percent(longest_waits["share"].sum())
        return f"{_WAITS_HOLD[len(longest_waits)]} {share} of all the time in completed waits: {joined(phrases)}."

    def _wait_phrase(self, wait: Any, with_share: bool) -> str:
        """Word a row of the table of waits."""
        before, after = wait.Index
        median = duration_text(wait.median, self.scale)
        mean = duration_text(wait.mean, self.scale)
        details = f"{_counted(wait.count, 'time')}, with a median of {median} and a mean of {mean}"
        if with_share:
            details = f"{percent(wait.share)}: {details}"
        return f"from {show(before)} to {show(after)} ({details})"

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
            return f"All cases take the route {route_text(commonest['route'], MAX_NAMED_STEPS)}."
        phrases = []
        for rank, row in enumerate(self.routes.head(MAX_NAMED).itertuples()):
            if rank == 0 or row.share >= MIN_ROUTE_SHARE:
                verb = "never leave" if len(row.route) == 1 else "take"
                phrases.append(f"{percent(row.share)} {verb} {route_text(row.route, MAX_NAMED_STEPS)}")
        shares = "; ".join(phrases)
        variety = (
            f"The cases take {len(self.routes):,} different routes, if a state that is repeated at once counts once"
        )
        if commonest["share"] < MIN_ROUTE_SHARE:
            return f"{variety}, and even the commonest is rare: {shares}."
        return f"{variety}. Of all cases, {shares}."

    def _endings_finding(self) -> str:
        shares = self.endings["share"]
        if shares.empty:
            return "No case enters a state."
        phrases = [f"{show(state)} for {percent(share)}" for state, share in shares.head(MAX_NAMED).items()]
        rare_shares = shares.iloc[MAX_NAMED:]
        if len(rare_shares):
            rare_states = show(rare_shares.index[0]) if len(rare_shares) == 1 else f"one of {len(rare_shares)} others"
            phrases.append(f"{rare_states} for {percent(rare_shares.sum())}")
        return f"The last state is {joined(phrases)} of the cases."

    def _open_cases_finding(self) -> str:
        when = "at the end of the log"
        if self._records.began is not None:
            last_date = dates_at(self._records, self._records.ends).max()
            when += f" ({last_date:%Y-%m-%d})"
        if not self._n_unfinished:
            return f"No case seems to have been still open {when}: each stops in a state in which most visits end."

        unfinished = self._unfinished_sentence()
        silent = f"had been silent for longer than {IDLE_QUANTILE:.0%} of the completed waits in their state"
        if not self._n_idle:
            return f"{unfinished} These may have been still open {when}."
        if not self._n_active:
            return (
                f"{unfinished} None seems to have been still open {when}: all {silent}, and so had ended there or were "
                "stuck."
            )
        return (
            f"{unfinished} Of these, {count_text(self._n_active)} may have been still open {when}. The other "
            f"{count_text(self._n_idle)} {silent}, and so had probably ended there or were stuck."
        )

    def _unfinished_sentence(self) -> str:
        """Say how many cases stopped short of a final state, and where."""
        records = self._records
        unfinished = self._cases[self._cases["is_open"]]
        counts = unfinished.groupby("last_code")["weight"].sum().sort_values(ascending=False, kind="stable")
        phrases = []
        for code, count in counts.head(MAX_NAMED).items():
            state = show(records.states[code]) if code >= 0 else "no state"
            phrases.append(f"{count_text(count)} in {state}")

        where = "in a state from which most visits lead on"
        if records.unfinished is not None and records.unfinished.any():
            where += ", or in an activity that has no end"
        share = percent(self._n_unfinished / self._cases["weight"].sum())
        opening = f"{_counted(self._n_unfinished, 'case')} ({share}) stopped {where}"
        if len(counts) > MAX_NAMED:
            return f"{opening}, among them {joined(phrases)}."
        return f"{opening}: {joined(phrases)}."
