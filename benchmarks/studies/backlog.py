"""How good are the forecasts of `Backlog` on real logs, made as if on earlier dates, beside two plain rules?"""

import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cfda_jax as cf

DATA = Path(os.environ.get("CFDA_JAX_REFERENCE", "../shared/reference"), "data")
DAY = pd.Timedelta(days=1)
MIN_ENDS = 10
WAITS_PER_HORIZON = 56


class Log(NamedTuple):
    """A public log, the questions that are asked of it in days, and the dates on which they are asked."""

    file: str
    options: dict
    done: list[str]
    deadline: float
    horizon: float
    exports: list[str]


LOGS = {
    "incidents": Log(
        "incidents.csv.gz",
        {"id": "number", "state": "incident_state", "time": "sys_updated_at"},
        ["Resolved", "Closed"],
        30,
        14,
        ["2016-03-30", "2016-04-06", "2016-04-13", "2016-04-27", "2016-05-04", "2016-05-11"],
    ),
    "loans": Log(
        "bpic2012.xes.gz",
        {},
        ["A_ACTIVATED", "A_DECLINED", "A_CANCELLED"],
        30,
        14,
        ["2011-11-16", "2011-12-07", "2011-12-21", "2012-01-11", "2012-02-01"],
    ),
    "billing": Log(
        "hospital_billing.rda",
        {"missing_id": "drop"},
        ["BILLED", "DELETE"],
        120,
        60,
        ["2013-04-17", "2013-05-08", "2013-06-05", "2013-07-03", "2013-08-07"],
    ),
}


def events_of(log: Log) -> pd.DataFrame:
    """Read a whole log as a plain table with dates."""
    paths = cf.read(DATA / log.file, origin="calendar", unit="seconds", lifecycle=False, **log.options)
    table = paths.to_events().iloc[:, :3].set_axis(["id", "time", "state"], axis=1)
    return table.assign(time=pd.to_datetime(table["time"].round(), unit="s"), state=table["state"].astype(str))


def visits_at(events: pd.DataFrame, done: list[str], export: pd.Timestamp) -> pd.DataFrame:
    """List the visits that came before their case was done, as they were known at an export."""
    events = events[events["time"] <= export]
    is_finish = events["state"].isin(done)
    events = events[is_finish.groupby(events["id"]).cumsum() == is_finish]
    visits = events[events["state"] != events.groupby("id")["state"].shift()]
    cases = visits.groupby("id")
    is_done = cases["state"].transform("last").isin(done)
    next_times = cases["time"].shift(-1)
    visits = visits.assign(
        is_first=cases.cumcount() == 0,
        is_current=next_times.isna(),
        is_done=is_done,
        age=(export - cases["time"].transform("first")) / DAY,
        stay=(next_times.fillna(export) - visits["time"]) / DAY,
        rest=(cases["time"].transform("last").where(is_done, export) - visits["time"]) / DAY,
    )
    return visits[~visits["state"].isin(done)]


def kaplan_meier(visits: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Estimate the chance that a visit's case is not done so long after the visit began."""
    rests, places = np.unique(visits["rest"], return_inverse=True)
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    curve = np.cumprod(1 - np.bincount(places, visits["is_done"]) / at_risk)
    return np.append(1, curve)[np.searchsorted(rests, times, "right")]


def by_age(visits: pd.DataFrame, current: pd.DataFrame, ahead: np.ndarray) -> np.ndarray:
    """Give the chances of staying open from the cases that grew as old, whatever their state."""
    ages = current[["age"]].to_numpy()
    first_visits = visits[visits["is_first"]]
    return kaplan_meier(first_visits, ages + ahead) / kaplan_meier(first_visits, ages).clip(1e-9)


def by_like_visits(visits: pd.DataFrame, current: pd.DataFrame, ahead: np.ndarray, step: float) -> np.ndarray:
    """Give them from the visits to the same state that lasted as long, with waits rounded down to a step."""
    chances = np.empty(ahead.shape)
    for (state, waited), rows in current.groupby(["state", current["stay"] // step * step]).indices.items():
        longer = visits[visits["stay"] >= waited]
        alike = longer[longer["state"] == state]
        if alike["is_done"].sum() < MIN_ENDS:
            alike = longer
        chances[rows] = kaplan_meier(alike, waited + ahead[rows])
    return chances


def errors_at(events: pd.DataFrame, log: Log, export: pd.Timestamp) -> pd.DataFrame:
    """Sum each method's squared errors of missing the deadline, and give its error of the backlog."""
    visits = visits_at(events, log.done, export)
    current = visits[visits["is_current"]]
    ahead = np.column_stack([(log.deadline - current["age"]).clip(0), np.full(len(current), log.horizon)])
    rules = {
        "by age": by_age(visits, current, ahead),
        "by like visits": by_like_visits(visits, current, ahead, log.horizon / WAITS_PER_HORIZON),
    }
    forecasts = {name: (chances[:, 0], chances[:, 1].sum()) for name, chances in rules.items()}
    paths = cf.Trajectories.from_events(events, until=export, unit="days")
    model = cf.Backlog(log.done).fit(paths)
    late = model.open_cases(paths, log.deadline)["late"].loc[current["id"]].to_numpy()
    forecasts["Backlog"] = late, model.remaining(paths, log.horizon).item()

    finishes = events[events["state"].isin(log.done)].groupby("id")["time"].min()
    days_needed = ((finishes.reindex(current["id"]) - export) / DAY).fillna(np.inf).to_numpy()
    is_late, is_left = (days_needed[:, None] > ahead).T
    is_young = ahead[:, 0] > 0
    rows = {}
    for name, (chances, backlog) in forecasts.items():
        squares = np.square(chances - is_late)[is_young].sum()
        rows[name] = squares, is_young.sum(), abs(backlog - is_left.sum()), is_left.sum()
    return pd.DataFrame(rows, ["squares", "young", "miscounted", "left"]).T


def seconds_on_letters() -> float:
    """Time a warm fit and both forecasts on the simulated letters, which arrive evenly over a year."""
    events = cf.simulate.discharge_letters().to_events()
    year = 365 * 86400
    cases, _ = pd.factorize(events["id"])
    events["time"] += np.random.default_rng(0).uniform(0, year, cases.max() + 1)[cases]
    paths = cf.Trajectories.from_events(events, until=year)
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        model = cf.Backlog(8).fit(paths)
        model.open_cases(paths, 7 * 86400)
        model.remaining(paths, np.arange(15) * 86400, arrivals=len(paths) / year)
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def main() -> None:
    """Print the Brier scores and the relative errors of the backlog over all dates of each log, and the time."""
    warnings.simplefilter("ignore", cf.DataWarning)
    for name, log in LOGS.items():
        events = events_of(log)
        sums = sum(errors_at(events, log, pd.Timestamp(export)) for export in log.exports)
        scores = {"brier": sums["squares"] / sums["young"], "backlog": sums["miscounted"] / sums["left"]}
        print(name, pd.DataFrame(scores).round(3), sep="\n", flush=True)
    print(f"The letters take {seconds_on_letters():.2f} s.")


if __name__ == "__main__":
    main()
