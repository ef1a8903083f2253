"""Whole simulated cohorts, with parts hidden in seven ways: is the estimate unbiased, and do its intervals cover?"""

import sys

import numpy as np
import pandas as pd

import cfda_jax as cf

END, N, CELLS, TOP = 12.0, 4500, 24, 3
DESIGNS = ("follow-up", "by state", "late entry", "gaps at the jumps", "skipped waves", "long gap", "cells")
ON_A_GRID = ("cells", "skipped waves")
FEWER_COHORTS = {"long gap": 150, "cells": 150}
TIMES = np.linspace(1, 11, 11)
MIXED, ALIKE = (0.06, 0.25, 0.8), (0.25, 0.25, 0.25)


def whole_cohort(
    n: int, death: bool, rng: np.random.Generator, cells: bool = False, speeds: tuple[float, ...] = MIXED
) -> cf.Trajectories:
    """By default a slow, a middling and a fast chain, which together are no Markov process."""
    jumps = np.array([[0, 0.7, 0.3, 0], [0.4, 0, 0.6, 0], [0.6, 0.4, 0, 0], [0, 0, 0, 0]])
    if death:
        jumps[:3] = 0.88 * jumps[:3] + 0.12 * np.eye(4)[3]
    size = 3 + death
    rates = np.outer(speeds, [1, 1.4, 0.7, 0])[:, :size]
    initial, states = [0.5, 0.3, 0.2, 0][:size], ["a", "b", "c", "dead"][:size]
    paths = cf.simulate.markov_mixture(
        n, [1 / 3] * 3, jumps[:size, :size], rates, END, initial, states, random_state=rng
    )
    return cf.Trajectories.from_wide(paths.to_wide(np.linspace(0, END, CELLS + 1))) if cells else paths


def seen_during(paths: cf.Trajectories, *spans: tuple[np.ndarray | float, np.ndarray | float]) -> cf.Trajectories:
    """What is left of the paths within each individual's spans of observation."""
    spells, parts = paths.to_spells(), []
    for span in spans:
        low, high = (np.broadcast_to(own, len(paths))[spells["id"]] for own in span)
        parts.append(spells.assign(start=spells["start"].clip(low), end=spells["end"].clip(None, high)))
    return cf.Trajectories.from_spells(pd.concat(parts).query("end > start").sort_values(["id", "start"]))


def with_gaps_at_jumps(paths: cf.Trajectories, rng: np.random.Generator) -> cf.Trajectories:
    """Hide half of the jumps in a gap that reaches up to a fiftieth of the window to each side.

    It takes under half of the stay on either side: no estimate can know of stays that vanish for being short.
    """
    spells = paths.to_spells()
    lengths = spells["end"] - spells["start"]
    is_hidden = spells["id"].duplicated() & (rng.random(len(spells)) < 0.5)
    reaches = is_hidden * (np.fmin(lengths, lengths.shift()) / 2).clip(upper=END / 50)
    starts = spells["start"] + reaches * rng.random(len(spells))
    ends = spells["end"] - reaches.shift(-1, fill_value=0) * rng.random(len(spells))
    return cf.Trajectories.from_spells(spells.assign(start=starts, end=ends))


def hidden(paths: cf.Trajectories, design: str, rng: np.random.Generator) -> cf.Trajectories:
    n = len(paths)
    if design == "follow-up":
        return seen_during(paths, (0, rng.uniform(END / 12, 1.5 * END, n)))
    if design == "by state":
        spells = paths.to_spells()
        waits = rng.exponential(1 / np.array([0.03, 0.15, 0.05, 0.05])[spells["state"].cat.codes])
        losses = (spells["start"] + waits).where(spells["start"] + waits < spells["end"], END)
        return seen_during(paths, (0, losses.groupby(spells["id"]).min().to_numpy()))
    if design == "late entry":
        return seen_during(paths, (rng.uniform(-END / 2, END / 2, n), END))
    if design == "long gap":
        starts = np.where(rng.random(n) < 0.7, rng.uniform(0, 0.7 * END, n), END)
        return seen_during(paths, (0, starts), (starts + 0.3 * END, END))
    if design == "gaps at the jumps":
        return with_gaps_at_jumps(paths, rng)
    table = paths.to_wide(np.linspace(0, END, CELLS + 1))
    if design == "skipped waves":
        table[table.columns[1::3]] = None
        return cf.Trajectories.from_wide(table)
    return cf.Trajectories.from_wide(table.mask(rng.random(table.shape) < 0.2))


def censored(paths: cf.Trajectories) -> cf.Trajectories:
    return paths.censor(END, 0, absorbing=[state for state in paths.states if state == "dead"])


def encoding(paths: cf.Trajectories, n_bootstrap: int = 0) -> cf.OptimalEncoding:
    return cf.OptimalEncoding(cf.BSpline(8), TOP, n_bootstrap, random_state=0).fit(paths)


def signs(model: cf.OptimalEncoding, other: cf.OptimalEncoding) -> np.ndarray:
    first, second = (own.coefficients_.reshape(TOP, -1) for own in (model, other))
    return np.sign(((first @ other.F_) * second).sum(axis=1))


def bias(design: str, death: bool, repeats: int, n: int = N) -> np.ndarray:
    """The mean relative error of the top eigenvalues, against those of the whole cohort."""
    rng, errors = np.random.default_rng(1), []
    for _ in range(repeats):
        whole = whole_cohort(n, death, rng, design in ON_A_GRID)
        errors.append(encoding(censored(hidden(whole, design, rng))).eigenvalues_ / encoding(whole).eigenvalues_ - 1)
    return np.mean(errors, axis=0)


def bias_of_probabilities(design: str, death: bool, repeats: int, n: int = N) -> float:
    """The largest mean error of a state's probability, against the share in the whole cohort."""
    rng, errors = np.random.default_rng(5), []
    for _ in range(repeats):
        whole = whole_cohort(n, death, rng, design in ON_A_GRID)
        estimate = cf.describe.state_probabilities(censored(hidden(whole, design, rng)), TIMES)
        errors.append(estimate - cf.describe.state_probabilities(whole, TIMES))
    return float(np.abs(np.mean(errors, axis=0)).max())


def against_whole_paths_only(repeats: int, n: int = N) -> np.ndarray:
    """1 - r^2 of the scores that the fitted functions give whole paths, over that from dropping the others."""
    rng, losses = np.random.default_rng(2), []
    for _ in range(repeats):
        whole = whole_cohort(n, False, rng)
        paths, truth = censored(hidden(whole, "follow-up", rng)), encoding(whole).transform(whole)
        rivals = [encoding(own).transform(whole) for own in (paths, paths[paths.observed == 1])]
        losses.append([1 - np.diag(np.corrcoef(own, truth, rowvar=False), TOP) ** 2 for own in rivals])
    ours, theirs = np.mean(losses, axis=0)
    return ours / theirs


def prediction(design: str, death: bool, n: int = N, speeds: tuple[float, ...] = MIXED) -> tuple[float, np.ndarray]:
    """The error of the predicted scores over that of prolonging, and `score_errors` over the real errors."""
    rng = np.random.default_rng(3)
    whole = whole_cohort(n, death, rng, design in ON_A_GRID, speeds)
    seen = hidden(whole, design, rng)
    model, table = encoding(paths := censored(seen)), seen.to_events().dropna()
    table.loc[~table["id"].duplicated(), "time"] = 0
    prolonged = cf.Trajectories.from_events(table.drop_duplicates(["id", "time"])).cut(END, prolong="all")
    ours, theirs = (((model.transform(own) - model.transform(whole)) ** 2).mean(axis=0) for own in (paths, prolonged))
    return float(np.sqrt(ours.sum() / theirs.sum())), np.sqrt((model.score_errors(paths) ** 2).mean(axis=0) / ours)


def coverage(design: str, death: bool, repeats: int, n: int = N, n_bootstrap: int = 50) -> dict[str, float]:
    """Of 95% intervals and bands, for the values in a cohort of 400,000."""
    rng, hits = np.random.default_rng(4), []
    population = whole_cohort(400_000, death, rng, design in ON_A_GRID)
    truth, shares = encoding(population), cf.describe.state_probabilities(population, TIMES)
    for _ in range(repeats):
        paths = censored(hidden(whole_cohort(n, death, rng, design in ON_A_GRID), design, rng))
        model, estimate = encoding(paths, n_bootstrap), cf.AalenJohansen().fit(paths)
        bounds = {
            "eigenvalues": (truth.eigenvalues_, *model.eigenvalue_intervals().to_numpy().T),
            "encoding": (truth.encoding(TIMES) * signs(model, truth)[0], *model.confidence_band(TIMES)),
            "p(t)": (shares, *estimate.confidence_band(TIMES)),
            "whole p": (shares, *estimate.confidence_band(TIMES, simultaneous=True)),
        }
        inside = {name: np.asarray((low <= value) & (value <= high)) for name, (value, low, high) in bounds.items()}
        hits.append({name: (own.all(axis=0) if name == "whole p" else own).mean() for name, own in inside.items()})
    return pd.DataFrame(hits).mean().round(3).to_dict()


def main(parts: list[str]) -> None:
    np.set_printoptions(precision=3, suppress=True)
    designs = [design for design in DESIGNS if design in parts] or DESIGNS
    cases = [(design, death) for design in designs for death in (False, True)]
    if "bias" in parts:
        for case in cases:
            print(f"{case[0]}, death {case[1]}: bias {bias(*case, 20)}", flush=True)
            print(f"  of a probability {bias_of_probabilities(*case, 40):.4f}")
            print(f"  prediction {prediction(*case, 40_000)}; in one chain {prediction(*case, 40_000, ALIKE)}")
        print(f"1 - r^2 over that of whole paths only: {against_whole_paths_only(30)}")
    for case in cases if "coverage" in parts else ():
        print(f"{case[0]}, death {case[1]}: coverage {coverage(*case, FEWER_COHORTS.get(case[0], 300))}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["bias", "coverage"])
