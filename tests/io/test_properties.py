"""Simulated tables of every layout get further columns. One that could play a role is never passed over, and the
others are never refused."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf

STATES = ["triage", "ward", "surgery", "rehab"]
LAST = "home"
ORIGIN = pd.Timestamp("2023-03-13")
NAMES = {
    "id": ["id", "ID", "patient_id", "Case ID", "subject", "TicketId", "Participant"],
    "time": ["time", "Timestamp", "event_time", "changed_at", "DateTime"],
    "state": ["state", "Status", "activity", "Stage", "behavior"],
    "bounds": [("start", "end"), ("Start Time", "End Time"), ("begin", "finish"), ("onset", "offset")],
    "duration": ["duration", "Duration", "dur", "length"],
}


class Case(NamedTuple):
    """A table, the options that it needs, and the hours of each sojourn that it holds."""

    table: pd.DataFrame
    options: dict
    sojourns: list


class Simulation:
    """Paths in whole hours, and the names and the clock of the tables that are made of them."""

    def __init__(self, seed, is_dated=None):
        self.rng = rng = np.random.default_rng(seed)
        self.is_dated = rng.random() < 0.5 if is_dated is None else is_dated
        self.is_by_time = rng.random() < 0.3
        self.id, self.time, self.state, (self.start, self.end), self.duration = map(self.pick, NAMES.values())
        rows = []
        for person in range(self.pick([6, 15, 40, 700])):
            start, code = int(rng.integers(400)), rng.integers(4)
            for _ in range(rng.integers(3, 6)):
                hours, code = int(rng.integers(3, 60)), (code + rng.integers(1, 4)) % 4
                rows.append((f"P{person}", start, start + hours, STATES[code]))
                start += hours
        self.spells = pd.DataFrame(rows, columns=["id", "start", "end", "state"])

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def clock(self, hours):
        return ORIGIN + pd.to_timedelta(hours, unit="h") if self.is_dated else hours

    def ordered(self, rows):
        return rows.sort_values("start" if self.is_by_time else ["id", "start"], kind="stable", ignore_index=True)

    def events(self):
        """The spells, and a row for the state that ends each path."""
        last = self.spells.groupby("id").tail(1)
        return self.ordered(pd.concat([self.spells, last.assign(start=last["end"], state=LAST)]))

    def with_pauses(self):
        """Spells that end before the next one starts, so that their starts do not tell their lengths."""
        return self.ordered(self.spells.assign(end=self.spells["end"] - self.rng.integers(1, 3, len(self.spells))))

    def case(self, rows, columns, **options):
        lasting = rows[rows["state"] != LAST]
        sojourns = (lasting["end"] - lasting["start"]).groupby([lasting["id"], lasting["state"]]).sum()
        return Case(pd.DataFrame(columns), options | ({"unit": "hours"} if self.is_dated else {}), by_path(sojourns))


def by_path(hours):
    """List the hours in each state, path by path. Ids are left out, since some tables have none."""
    paths = {}
    for (path, state), spent in hours[hours > 0].items():
        paths.setdefault(path, []).append((state, round(float(spent), 3)))
    return sorted(map(sorted, paths.values()))


def sojourns_of(paths):
    spent = cf.describe.time_spent(paths).reset_index(drop=True)
    return by_path(spent[[state for state in spent if state != LAST]].stack())


# Valid tables of every layout


def events(sim):
    rows = sim.events()
    return sim.case(rows, {sim.id: rows["id"], sim.time: sim.clock(rows["start"]), sim.state: rows["state"]})


def spells(sim):
    rows = sim.with_pauses()
    bounds = {sim.start: sim.clock(rows["start"]), sim.end: sim.clock(rows["end"])}
    return sim.case(rows, {sim.id: rows["id"], **bounds, sim.state: rows["state"]})


def durations(sim):
    sim.is_dated, rows = False, sim.spells
    return sim.case(rows, {sim.id: rows["id"], sim.state: rows["state"], sim.duration: rows["end"] - rows["start"]})


def transitions(sim):
    rows = sim.ordered(sim.spells.assign(to=sim.spells.groupby("id")["state"].shift(-1).fillna(LAST)))
    bounds = {sim.start: sim.clock(rows["start"]), sim.end: sim.clock(rows["end"])}
    return sim.case(rows, {sim.id: rows["id"], **bounds, "from": rows["state"], "to": rows["to"]})


def switches(sim):
    rows = sim.with_pauses()
    marks = sim.ordered(pd.concat([rows.assign(mark="start"), rows.assign(start=rows["end"], mark="stop")]))
    columns = {sim.id: marks["id"], sim.time: sim.clock(marks["start"]), "behavior": marks["state"]}
    return sim.case(rows, columns | {"status": marks["mark"]})


def first_spells(sim):
    sim.is_dated = False
    rows = sim.spells.groupby("id").head(1)
    return rows.assign(start=0, end=rows["end"] - rows["start"], state="ward").reset_index(drop=True)


def outcomes(sim):
    rows = first_spells(sim)
    columns = {sim.id: rows["id"], "time": rows["end"], "event": np.resize([LAST, "censored"], len(rows))}
    return sim.case(rows, columns, initial="ward", censored="censored")


def milestones(sim):
    rows = first_spells(sim)
    columns = {sim.id: rows["id"], "left": rows["end"], "has_left": np.resize([1, 0], len(rows))}
    return sim.case(rows, columns, initial="ward", milestones={LAST: ("left", "has_left")})


def hourly(sim):
    """A row for each of six hours, and one that ends the path."""
    sim.is_dated, ids = False, sim.spells["id"].unique()[:40]
    states = np.c_[sim.rng.choice(STATES, (len(ids), 6)), np.full(len(ids), LAST)]
    hours = np.tile(np.arange(7), len(ids))
    rows = pd.DataFrame({"id": np.repeat(ids, 7), "start": hours, "end": hours + 1, "state": states.ravel()})
    return rows, ids, states


def binary(sim):
    rows, _, _ = hourly(sim)
    marks = {state: (rows["state"] == state).astype(int) for state in [*STATES, LAST]}
    return sim.case(rows, {sim.id: rows["id"], "time": rows["start"], **marks})


def sequences(sim):
    rows, ids, states = hourly(sim)
    return sim.case(rows, {sim.id: ids, sim.pick(["sequence", "path"]): list(map("-".join, states))})


def wide(sim):
    rows, ids, states = hourly(sim)
    prefix = sim.pick(["", "t", "hour_"])
    return sim.case(rows, {sim.id: ids} | {f"{prefix}{hour}": states[:, hour] for hour in range(7)})


def indicators(sim):
    rows, ids, states = hourly(sim)
    labels = np.tile([*STATES, LAST], len(ids))
    flags = (np.repeat(states, 5, axis=0) == labels[:, None]).astype(int)
    return sim.case(rows, {sim.id: np.repeat(ids, 5), "state": labels} | {f"t{h}": flags[:, h] for h in range(7)})


def curves(sim):
    rows, ids, states = hourly(sim)
    labels = [*STATES, LAST]
    levels = {f"t{hour}": [labels.index(state) + 0.5 for state in states[:, hour]] for hour in range(7)}
    return sim.case(rows, {sim.id: ids, **levels}, bins=list(range(6)), labels=labels)


LAYOUTS = [events, spells, durations, transitions, switches, outcomes, milestones]
LAYOUTS += [binary, sequences, wide, indicators, curves]


# Tables with a column that plays a role. Each function gives that column's name too.


def date_beside_clock(sim):
    sim.is_dated = True
    case = sim.pick([events, switches])(sim)
    date, clock = sim.pick([("Date", "Time"), ("event_date", "event_time"), ("day", "clock"), ("Datum", "time")])
    times = case.table.pop(sim.time)
    case.table[date], case.table[clock] = times.dt.strftime("%Y-%m-%d"), times.dt.strftime("%H:%M:%S")
    return case, date


def dates_beside_bounds(sim):
    sim.is_dated = True
    case = sim.pick([spells, transitions])(sim)
    for name, stem in zip((sim.start, sim.end), sim.pick([("Start", "End"), ("admission", "discharge")]), strict=True):
        times = case.table.pop(name)
        case.table[f"{stem} date"] = times.dt.strftime("%Y-%m-%d")
        case.table[f"{stem} time"] = times.dt.strftime("%H:%M")
    return case, f"{stem} date"


def length_beside_time(sim):
    rows = sim.with_pauses()
    name = sim.pick(["duration", "Duration (h)", "length", "hours", "time_spent", "LOS", "elapsed", "bout_length"])
    columns = {sim.id: rows["id"], sim.time: sim.clock(rows["start"]), sim.state: rows["state"]}
    return sim.case(rows, columns | {name: rows["end"] - rows["start"]}), name


def second_date(sim):
    sim.is_dated, rows = True, sim.with_pauses()
    name = sim.pick(["end", "finished", "left_at", "outtime", "Ende", "closed", "x7", "resolved_on", "valid_to"])
    columns = {sim.id: rows["id"], sim.time: sim.clock(rows["start"]), sim.state: rows["state"]}
    return sim.case(rows, columns | {name: sim.clock(rows["end"])}), name


def earlier_date(sim):
    sim.is_dated, rows = True, sim.with_pauses()
    name = sim.pick(["start", "started", "intime", "Beginn", "opened_at", "x7"])
    columns = {sim.id: rows["id"], sim.time: sim.clock(rows["end"]), sim.state: rows["state"]}
    return sim.case(rows, columns | {name: sim.clock(rows["start"])}), name


def state_before(sim):
    rows = sim.events()
    pairs = [("old_status", "new_status"), ("From", "To"), ("OldValue", "NewValue"), ("state", "next_state")]
    old, new = sim.pick([*pairs, ("previous_state", "state"), ("status", "moved_into"), ("fromString", "toString")])
    states = {old: rows.groupby("id")["state"].shift().fillna("triage"), new: rows["state"]}
    return sim.case(rows, {sim.id: rows["id"], sim.time: sim.clock(rows["start"]), **states}), new


def count_of_paths(sim):
    case = sim.pick([sequences, wide])(sim)
    name = sim.pick(["count", "freq", "n", "Frequency", "n_patients", "cases"])
    case.table[name] = sim.rng.integers(2, 900, len(case.table))
    return case._replace(table=case.table.drop(columns=sim.id)), name


def key_called_id(sim):
    sim.id = sim.pick(["patient", "ticket", "case_id", "CaseId", "order_no", "subject_id"])
    case = sim.pick([events, spells, durations, switches])(sim)
    case.table.insert(0, sim.pick(["id", "Id"]), np.arange(len(case.table)) + 1000)
    return case, sim.id


def marks_of_start_and_stop(sim):
    case = switches(sim)
    name = sim.pick(["Event_Type", "action", "edge", "Status", "kind"])
    start, stop = sim.pick([("start", "stop"), ("START", "STOP"), ("on", "off"), ("begin", "end")])
    case.table[name] = case.table.pop("status").map({"start": start, "stop": stop})
    return case, name


ROLES = [date_beside_clock, dates_beside_bounds, length_beside_time, second_date, earlier_date, state_before]
ROLES += [count_of_paths, key_called_id, marks_of_start_and_stop]


# Columns that play no role


def words_from(*labels):
    return lambda rng, n: rng.choice(labels, n)


def whole_numbers(low, high):
    return lambda rng, n: rng.integers(low, high, n)


def amounts(rng, n):
    return rng.gamma(2, 20, n).round(2)


def dates_from(year):
    return lambda rng, n: pd.Timestamp(year, 1, 1) + pd.to_timedelta(rng.integers(3000, size=n), unit="D")


OF_ROWS = [
    (["resource", "org:resource", "nurse", "Assignee", "user", "changed_by"], words_from("Ann", "Bo", "Cy", "Di")),
    (["user_id", "resource_id", "doctor_id", "room", "bed_no"], whole_numbers(100, 130)),
    (["dose", "dose_mg", "Daily dose", "cost", "Cost (EUR)", "amount", "heart_rate", "cost_per_day"], amounts),
    (["remark", "Comment", "notes", "Comment start"], words_from("", "", "seen at 10:30", "ok", "call back - urgent")),
    (["score", "quantity", "pain"], whole_numbers(0, 10)),
]
OF_INDIVIDUALS = [
    (["birth_date", "DOB", "date_of_birth", "Birthday"], dates_from(1950)),
    (["registered_on", "diagnosis_date"], dates_from(2005)),
    (["age", "Age (years)", "age_at_entry", "height", "years_of_education"], whole_numbers(18, 90)),
    (["birth_year", "cohort"], whole_numbers(1940, 2000)),
    (["sex", "region", "priority", "marital_status", "insurance type"], words_from("x", "y", "z")),
    (["hospital_id", "site_id", "n_children"], whole_numbers(2, 5)),
]


def with_covariates(sim, case):
    table = case.table
    owners, ids = pd.factorize(table[sim.id])
    for _ in range(sim.rng.integers(1, 5)):
        is_constant = sim.rng.random() < 0.5
        names, draw = sim.pick(OF_INDIVIDUALS if is_constant else OF_ROWS)
        cells = draw(sim.rng, len(ids))[owners] if is_constant else draw(sim.rng, len(table))
        name = sim.pick(names)
        if name not in table:
            table.insert(sim.pick([1, table.shape[1]]), name, cells)
    return case


def written(case, folder, seed):
    if seed % 3:
        case.table.to_csv(folder / "table.csv", index=False)
        return folder / "table.csv"
    case.table.to_parquet(folder / "table.parquet")
    return folder / "table.parquet"


def check_role(make, seed, folder):
    sim = Simulation([seed, ROLES.index(make)])
    case, name = make(sim)
    if seed % 2 and sim.id in case.table:
        case = with_covariates(sim, case)
    try:
        cohorts = [cf.read(written(case, folder, seed), **case.options)]
    except cf.DataError as refusal:
        assert name in str(refusal), refusal
        cohorts = [eval(call) for call in re.findall(r"cf\.read\(.*\)", str(refusal))]
        assert cohorts, refusal
    if make is count_of_paths:
        assert cohorts[0].weights.tolist() == case.table[name].tolist()
    assert case.sojourns in map(sojourns_of, cohorts), (list(case.table), cohorts[0].notes)


def check_covariates(make, seed, folder):
    sim = Simulation([seed, LAYOUTS.index(make)])
    case = with_covariates(sim, make(sim))
    paths = cf.read(written(case, folder, seed), **case.options)
    assert sojourns_of(paths) == case.sojourns, (list(case.table), paths.notes)


@pytest.mark.parametrize("make", ROLES)
def test_a_column_that_could_play_a_role_is_read_or_named(make, tmp_path):
    # The calls for the wrong readings may warn.
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        for seed in range(6):
            check_role(make, seed, tmp_path)


@pytest.mark.parametrize("make", LAYOUTS)
def test_resources_doses_and_remarks_change_nothing(make, tmp_path):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        for seed in range(8):
            check_covariates(make, seed, tmp_path)
