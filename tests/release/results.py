"""Results on simulated cohorts. `python results.py FILE` records those of the cfda_jax on the path."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import cfda_jax as cf

TIMES = [1.0, 2.5, 5.0]
ILLNESS = [[0, 0.5, 0.3, 0.2], [0.4, 0, 0.4, 0.2], [0.3, 0.4, 0, 0.3], [0, 0, 0, 0]]


def cohort_of(table, survey):
    table = table.assign(x=table["id"] % 5, site=table["id"] // 4, w=1 + survey * table["id"] % 3 / 2)
    paths = cf.Trajectories.from_events(table, weight="w", covariates=["x", "site"])
    return paths.with_design(unit="site") if survey else paths


def events(n):
    paths = cf.simulate.markov(n, ILLNESS, [0.6, 0.9, 0.5, 0], 6, [0.6, 0.3, 0.1, 0], states=range(4), random_state=0)
    return paths.cut(6).to_events().astype({"state": int})


def whole(n, survey=False):
    return cohort_of(events(n), survey)


def cut_short(n, survey=False, by_state=False):
    """Half of the paths are lost at a random time. `by_state` spares those who are then in the first state."""
    rng, table = np.random.default_rng(1), events(n)
    ends = np.where(rng.random(n) < 0.5, rng.uniform(0.5, 6, n), 6)[pd.factorize(table["id"])[0]]
    last = table.assign(time=ends)[table["time"] < ends].groupby("id").tail(1)
    lost = last[(last["time"] < 6) & ~(by_state & (last["state"] == 0))]
    seen = table[(table["time"] < ends) | ~table["id"].isin(lost["id"])]
    return cohort_of(pd.concat([seen, lost]).sort_values(["id", "time"]), survey).censor(6, absorbing=[3])


def visited(n):
    states = whole(n).to_wide(np.arange(7.0)).stack().astype(int)
    return cohort_of(states.rename_axis(["id", "time"]).reset_index(name="state"), True)


def components(model, paths):
    model.fit(paths)
    found = [model.eigenvalues_, model.explained_variance_ratio_, model.transform(paths)[:12], model.score(paths)]
    if model.n_bootstrap:
        found += [model.eigenvalue_errors_, *model.confidence_band(TIMES)]
    return found


def encoding(n_bootstrap=0, **options):
    return cf.OptimalEncoding(cf.BSpline(6), 2, n_bootstrap, random_state=0, **options)


def mfpca(n_bootstrap=0):
    return cf.CategoricalMFPCA(cf.BSpline(6), 2, "variance", n_bootstrap=n_bootstrap, random_state=0)


def occupation(paths):
    model = cf.AalenJohansen().fit(paths)
    return [model.probabilities(TIMES), model.standard_errors(TIMES), model.at_risk(TIMES), model.expected_time()]


def regression(paths):
    model = cf.StateRegression("x", cf.BSpline(5), random_state=0).fit(paths)
    return [model.effect("x", TIMES), model.standard_errors("x", TIMES), *model.confidence_band("x", TIMES)]


def chain(paths, **options):
    model = cf.MarkovChain(formula="x", **options).fit(paths)
    return [model.log_likelihood_, model.generator_, model.generator_errors_, model.hazard_ratios()]


def mixture(paths, **options):
    model = cf.MarkovMixture(2, n_init=3, random_state=0, **options).fit(paths)
    return [model.log_likelihood_, model.weights_, model.rates_, model.shapes_, model.predict_proba(paths)[:12]]


def two_speeds(n, **options):
    rates = [[0.6, 0.9, 0.5, 0], [3, 4, 2, 0]]
    paths = cf.simulate.markov_mixture(n, [0.6, 0.4], [ILLNESS] * 2, rates, 6, random_state=0, **options)
    return paths.with_covariates({"x": np.arange(n) % 5})


def outcome_of(paths):
    return cf.describe.time_spent(paths).iloc[:, 0].to_numpy() + np.sin(np.arange(len(paths)) ** 2.0)


def regressor(paths):
    model = cf.EncodingRegressor(cf.BSpline(5), formula="x").fit(paths, outcome_of(paths))
    return [model.penalty_, model.effect(TIMES), model.predict(paths)[:12]]


def classifier(paths):
    model = cf.EncodingClassifier(cf.BSpline(5), formula="x").fit(paths, np.digitize(outcome_of(paths), [1, 2]))
    return [model.penalty_, model.effect(TIMES), model.predict_proba(paths)[:12]]


CASES = {
    "small encoding": lambda: components(encoding(20), whole(300)),
    "smoothed encoding of a survey": lambda: components(encoding(20, smoothing="auto"), whole(300, survey=True)),
    "small mfpca": lambda: components(mfpca(20), whole(300)),
    "resamples of groups": lambda: components(encoding(30), whole(5000)),
    "resamples in a subspace": lambda: components(encoding(2000), whole(5000)),
    "censored encoding": lambda: components(encoding(10), cut_short(600)),
    "mfpca with loss by state": lambda: components(mfpca(10), cut_short(3000, by_state=True)),
    "occupation": lambda: occupation(cut_short(600)),
    "occupation of a survey": lambda: occupation(cut_short(600, survey=True)),
    "regression": lambda: regression(whole(600)),
    "censored regression of a survey": lambda: regression(cut_short(600, survey=True)),
    "chain": lambda: chain(cut_short(600)),
    "chain from the visits of a survey": lambda: chain(visited(600), observation="visits"),
    "mixture": lambda: mixture(two_speeds(600)),
    "mixture with membership": lambda: mixture(two_speeds(600), membership="x"),
    "Weibull mixture": lambda: mixture(two_speeds(600), sojourn="weibull"),
    "regressor": lambda: regressor(whole(600)),
    "censored regressor": lambda: regressor(cut_short(600)),
    "classifier": lambda: classifier(whole(600)),
    "censored classifier of a survey": lambda: classifier(cut_short(600, survey=True)),
}


def results_of(name):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        return [np.asarray(found, float).ravel().tolist() for found in CASES[name]()]


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(results_of(name))}" for name in CASES)
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
