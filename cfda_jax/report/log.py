"""What a report says and shows of a workflow's log."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.spells import merge_spells
from cfda_jax.data.time_text import duration_text, seconds_in, unit_name, unit_sentence
from cfda_jax.describe.cases import FINAL, IDLE, cases, dates_at
from cfda_jax.describe.quantiles import quantiles_by
from cfda_jax.describe.workflow import endings, longest, routes, waits
from cfda_jax.errors import show
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.wording import count_text, joined, percent

NAMED = 3
# A further route is named if it has this share of the cases.
COMMON = 0.1
MAX_STEPS = 12
SHOWN = 10
MAX_DRAWN_STATES = 100


def route_text(route: States, most: int | None = None) -> str:
    steps = " → ".join(map(str, route[:most])) or "no state"
    return steps + (f" and {len(route) - most:,} more steps" if most and len(route) > most else "")


def _cases_text(count: float) -> str:
    return f"{count_text(count)} case{'s' * (count != 1)}"


class Log:
    """`absorbing` states are final, as are those in which most visits end. `n_paths` counts a whole stream."""

    def __init__(self, paths: Trajectories, absorbing: Collection[Label] = (), n_paths: int | None = None) -> None:
        self.paths = paths
        self._records = records_of(paths)
        self._n_paths = n_paths or len(paths)
        self.scale = self._records.scale._replace(calendar=False)
        self.waits = waits(paths)
        self.routes = routes(paths, None)
        self.endings = endings(paths)
        self._final = {*absorbing, *self.endings.index[self.endings["share_of_visits"] >= FINAL]}
        self._cases = cases(self._records, self._final)

    def _time(self, duration: float) -> str:
        return duration_text(duration, self.scale)

    def _count(self, mask: pd.Series) -> float:
        return float(self._cases.loc[mask, "weight"].sum())

    def _durations(self, rows: pd.DataFrame) -> list[str]:
        """Those within which half are over, and nine in ten."""
        found = quantiles_by(
            np.zeros(len(rows), int), rows["duration"].to_numpy(), rows["weight"].to_numpy(), [0.5, 0.9]
        )
        return list(map(self._time, found.ravel()))

    def _how_long(self) -> str:
        median, ninth = self._durations(self._cases)
        size = f"the {len(self.paths):,} cases"
        if self._n_paths > len(self.paths):
            size = f"a random {len(self.paths):,} of the {self._n_paths:,} cases"
        text = f"Half of {size} take at most {median} from their first record to their last"
        text += f", and nine in ten at most {ninth}."
        finished = self._cases[~self._cases["is_open"]]
        if len(finished) and (own := self._durations(finished)[0]) != median:
            text += f" Of those that stop in a final state, half take at most {own}."
        if self._records.began is not None:
            dates = pd.DatetimeIndex(self._records.began)
            text += f" The cases began from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}."
        if self.scale.unit is None:
            text += unit_sentence(self.scale)
        return text + " Counts and shares are weighted." * self._records.is_weighted

    def _longest_waits(self) -> str:
        few = longest(self.waits)
        if few.empty:
            return "No time passes between entering one state and entering another."
        parts = [
            f"from {show(before)} to {show(after)} ({f'{percent(row.share)}: ' * (len(few) > 1)}"
            f"{count_text(row.count)} time{'s' * (row.count != 1)}, with a median of {self._time(row.median)} and a "
            f"mean of {self._time(row.mean)})"
            for (before, after), row in zip(few.index, few.itertuples(), strict=True)
        ]
        subject = ("One wait holds", "Two waits hold", "Three waits hold", "Four waits hold")[len(few) - 1]
        return f"{subject} {percent(few['share'].sum())} of all the time in completed waits: {joined(parts)}."

    def _idle_time(self) -> Iterator[str]:
        records = self._records
        total = self._cases["weight"] @ self._cases["duration"]
        if records.unfinished is None or not total:
            return
        spells = records.spells()
        spells = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)))
        idle = 1 - records.weights[spells.owners] @ (spells.ends - spells.starts) / total
        if idle > 1e-9:
            yield (
                "A wait runs from the start of one activity to the start of another. For "
                f"{percent(idle)} of the time between a case's first record and its last, no activity is going on."
            )

    def _commonest_routes(self) -> str:
        common = self.routes.head(NAMED)
        common = common[(common["share"] >= COMMON) | (common.index == 0)]
        parts = [
            f"{percent(share)} {'never leave' if len(route) == 1 else 'take'} {route_text(route, MAX_STEPS)}"
            for route, share in zip(common["route"], common["share"], strict=True)
        ]
        if len(self.routes) == 1:
            return f"All cases take the route {route_text(common['route'].iloc[0], MAX_STEPS)}."
        most = "the commonest is rare: " if common["share"].iloc[0] < COMMON else ""
        return (
            f"The cases take {len(self.routes):,} different routes, if a state that is repeated at once counts once"
            f"{f', and even {most}' if most else '. Of all cases, '}{'; '.join(parts)}."
        )

    def _how_they_end(self) -> str:
        parts = [f"{show(state)} for {percent(share)}" for state, share in self.endings["share"].head(NAMED).items()]
        if len(rest := self.endings.iloc[NAMED:]):
            others = show(rest.index[0]) if len(rest) == 1 else f"one of {len(rest)} others"
            parts.append(f"{others} for {percent(rest['share'].sum())}")
        return f"The last state is {joined(parts)} of the cases." if parts else "No case enters a state."

    def _still_open(self) -> str:
        table, records = self._cases, self._records
        when = "at the end of the log"
        if records.began is not None:
            when += f" ({dates_at(records, records.ends).max():%Y-%m-%d})"
        n_unfinished, n_idle = self._count(table["is_open"]), self._count(table["is_idle"])
        if not n_unfinished:
            return f"No case seems to have been still open {when}: each stops in a state in which most visits end."
        by_state = table[table["is_open"]].groupby("last")["weight"].sum().sort_values(ascending=False, kind="stable")
        places = [
            f"{count_text(count)} in {show(records.states[code]) if code >= 0 else 'no state'}"
            for code, count in by_state.head(NAMED).items()
        ]
        reason = "in a state from which most visits lead on"
        if records.unfinished is not None and records.unfinished.any():
            reason += ", or in an activity that has no end"
        text = (
            f"{_cases_text(n_unfinished)} ({percent(n_unfinished / table['weight'].sum())}) stopped {reason}"
            f"{', among them' if len(by_state) > NAMED else ':'} {joined(places)}."
        )
        silent = f"had been silent for longer than {IDLE:.0%} of the completed waits in their state"
        n_open = self._count(table["is_open"] & ~table["is_idle"])
        if not n_idle:
            return f"{text} These may have been still open {when}."
        if not n_open:
            return (
                f"{text} None seems to have been still open {when}: all {silent}, and so had ended there or were stuck."
            )
        return (
            f"{text} Of these, {count_text(n_open)} may have been still open {when}. The other {count_text(n_idle)} "
            f"{silent}, and so had probably ended there or were stuck."
        )

    def findings(self) -> list[str]:
        waiting = " ".join([self._longest_waits(), *self._idle_time()])
        return [self._how_long(), waiting, self._commonest_routes(), self._how_they_end(), self._still_open()]

    def facts(self) -> dict[str, object]:
        return {
            "unit": unit_name(self.scale),
            "final_states": [state for state in self._records.states if state in self._final],
            "n_open": self._count(self._cases["is_open"] & ~self._cases["is_idle"]),
            "n_idle": self._count(self._cases["is_idle"]),
        }


def _in_words(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    columns = {}
    for name, cells in frame.items():
        if str(name).startswith("share"):
            cells = cells.map(percent)
        elif name != "count":
            cells = cells.map(lambda duration: duration_text(duration, log.scale, 3))
        columns["nine in ten within" if name == "q90" else str(name).replace("_", " ")] = cells
    return pd.DataFrame(columns)


def section(log: Log) -> Iterator[Block]:
    unit = unit_sentence(log.scale) * (seconds_in(log.scale) is None)
    if len(log.paths.states) <= MAX_DRAWN_STATES:
        reading = (
            "The states in the order in which they are passed. A wait runs from entering one to entering the next."
        )
        yield picture("Flow", reading + unit, plot.flow(log.paths))
    waits = _in_words(log.waits, log).set_axis(pd.Index(map(route_text, log.waits.index), name="jump"))
    yield table("Waits", f"By their share of all the time in completed waits. waits.csv has all.{unit}", waits, SHOWN)
    routes = log.routes.head(SHOWN)
    names = pd.Index([route_text(route, MAX_STEPS) for route in routes["route"]], name="route")
    reading = (
        f"The commonest {len(routes)} of the {len(log.routes):,} in routes.csv. A duration runs until the last jump."
    )
    yield table("Routes", reading + unit, _in_words(routes.drop(columns="route"), log).set_axis(names))
    reading = (
        "The state that cases enter last, and the time until they do. The last column is the share of a state's "
        "visits after which nothing follows. Where it is at least half, the state counts as final."
    )
    yield table("Endings", reading + unit, _in_words(log.endings, log))
