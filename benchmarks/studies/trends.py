"""How often a report finds a batch, a timer or a trend in simulated logs, with and without one."""

import numpy as np
import pandas as pd

import cfda_jax as cf
from cfda_jax.report.calendar import Calendar

N_DAYS = 120
N_LOGS = 100
PHRASES = {"batch": "A batch", "timer": "a timer", "backlog": "The backlog", "pace": "have become"}
SCENARIOS: dict[str, dict] = {
    "steady": {},
    "dates without times": {"has_times": False},
    "each day has its own pace": {"daily_spread": 0.5},
    "slow cases": {"median": 20},
    "open cases removed": {"keeps_open": False},
    "times double": {"slowing": 2},
    "a five-day timer": {"timer": 5},
    "a week's closures at once": {"has_batch": True},
}


def simulated_log(
    seed, median=2, daily_spread=0, slowing=1, timer=None, has_batch=False, has_times=True, keeps_open=True
):
    """Simulate 2,000 tickets that arrive in office hours on weekdays, and are solved and then closed."""
    rng = np.random.default_rng(seed)
    n_cases = 2000
    days = rng.choice(np.flatnonzero(np.arange(N_DAYS) % 7 < 5), n_cases)
    arrived = days + rng.uniform(8, 18, n_cases) / 24
    paces = rng.lognormal(0, daily_spread, N_DAYS) * slowing ** (np.arange(N_DAYS) / N_DAYS)
    solved = arrived + median * paces[days] * rng.lognormal(0, 1, n_cases)
    closed = solved + (timer or rng.gamma(4, 0.25, n_cases))
    if has_batch:
        closed[(closed > 60) & (closed < 67)] = 67.75
    times = np.column_stack([arrived, solved, closed]).ravel()
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(times, "D").floor("s" if has_times else "D")
    log = pd.DataFrame(
        {"id": np.arange(n_cases).repeat(3), "time": dates, "state": ["new", "solved", "closed"] * n_cases}
    )
    is_kept = times < N_DAYS if keeps_open else closed.repeat(3) < N_DAYS
    return cf.Trajectories.from_events(log[is_kept], unit="days", until="last")


def main():
    rates = {}
    for name, scenario in SCENARIOS.items():
        texts = [" ".join(Calendar(simulated_log(seed, **scenario), "closed").findings()) for seed in range(N_LOGS)]
        rates[name] = {finding: np.mean([phrase in text for text in texts]) for finding, phrase in PHRASES.items()}
    print(pd.DataFrame(rates).T)


if __name__ == "__main__":
    main()
