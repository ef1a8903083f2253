"""The letters with half of them censored, beside the plain encoding."""

import multiprocessing
from functools import partial

import numpy as np

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, in_turn, on_log_time, once, peak_memory, report


def half_censored(n: int = LETTERS) -> tuple[cf.Trajectories, cf.Trajectories]:
    """The whole letters, and the same with every other one lost at a random share of its time before it is sent."""
    letters = cf.simulate.discharge_letters(n)
    table, rng = letters.warp_time(np.log1p).to_events().astype({"state": int}), np.random.default_rng(0)
    losses = np.where(rng.random(n) < 0.5, np.log1p(letters.ends) * rng.random(n), np.inf)[table["id"]]
    lost, before = table["time"] > losses, table["state"].shift(fill_value=1)
    table = table.assign(time=table["time"].clip(None, losses), state=table["state"].mask(lost, before))
    seen = cf.Trajectories.from_events(table[~lost | ~lost.shift(fill_value=False)])
    return on_log_time(letters), seen.censor(18.5, absorbing=[8])


def first_call(censored: bool) -> float:
    """As many paths, states and jumps as in the care data, with follow-up of up to 50 months."""
    ends = np.random.default_rng(0).uniform(1, 50, 2929)
    paths = cf.simulate.markov(2929, (1 - np.eye(4)) / 3, 0.2, ends, random_state=0)
    paths = paths.censor(36) if censored else paths.cut(36, prolong="all")
    return once(partial(cf.OptimalEncoding(cf.BSpline(10), 10).fit, paths))


def in_new_process(censored: bool) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(first_call, (censored,))


def main() -> None:
    compare("a first fit of 2,929 paths, censored over whole", *map(in_new_process, (True, False)), 5, "times")
    whole, paths = half_censored()
    plain, model = (cf.OptimalEncoding(cf.BSpline(10), 10) for _ in range(2))
    fit, plain_fit = partial(model.fit, paths), partial(plain.fit, whole)
    compare("fit, cold, over the plain one", once(fit), once(plain_fit), None, "times")
    compare(
        "AalenJohansen.fit, over the plain fit", *in_turn(lambda: cf.AalenJohansen().fit(paths), plain_fit), 4, "times"
    )
    compare("fit, over the plain one", *in_turn(fit, plain_fit), 10, "times")
    compare(
        "transform, over the plain one",
        *in_turn(lambda: model.transform(paths), lambda: plain.transform(whole)),
        10,
        "times",
    )
    large = partial(model.fit, half_censored(10 * LETTERS)[1])
    _, before, peak = peak_memory(large)
    compare("fit on ten times the cohort, over fit", *in_turn(large, fit, 2), 12, "times")
    report("its working memory", peak - before, "GiB", 1)


if __name__ == "__main__":
    main()
