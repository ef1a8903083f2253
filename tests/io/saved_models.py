"""A small fit of each estimator on simulated data. Run as a script, it writes the files of a new format version."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import cfda_jax as cf

# Closed forms, since a random generator's stream may change between NumPy releases.
WAVES = np.sin(np.arange(1, 1 + 24 * 30) ** 2.0).reshape(24, 30) + 6 * (np.arange(24)[:, None] % 2)
PATHS = cf.Trajectories.from_wide(
    pd.DataFrame(np.digitize(WAVES[:, :7] % 1.5, [0.5, 1]), [f"person-{i}" for i in range(24)])
)
CURVES = cf.curves.DenseCurves(WAVES[:, :8], ids=PATHS.ids)
IMAGES = cf.curves.DenseCurves(WAVES.reshape(24, 5, 6), ids=PATHS.ids)
BUSY = cf.simulate.markov(40, [[0, 1], [1, 0]], 1, 6, states=["a", "b"], random_state=0)
CASES = {
    "OptimalEncoding": (cf.OptimalEncoding(cf.BSpline(5), 2, 5, random_state=0, compute=cf.Compute()), PATHS),
    "CategoricalMFPCA": (cf.CategoricalMFPCA(cf.Fourier(3), 2, {0: 1, 1: 2, 2: 3}), PATHS),
    "MarkovChain": (cf.MarkovChain(observation="exact"), PATHS),
    "MarkovMixture": (cf.MarkovMixture(range(1, 3), n_init=2, random_state=0, observation="exact"), PATHS),
    "Ward": (cf.Ward(2), WAVES[:, :2]),
    "UFPCA": (cf.curves.UFPCA(2, "pace", basis=cf.Polynomial(3)), CURVES),
    "FCPTPA": (cf.curves.FCPTPA(1), IMAGES),
    "MFPCA": (
        cf.curves.MFPCA(2, {"paths": cf.CategoricalMFPCA(cf.Step(3), 2), "lab": 2}),
        {"paths": PATHS, "lab": CURVES},
    ),
    "FCUBT": (cf.curves.FCUBT(1, random_state=0), CURVES),
}


WITH_COVARIATES = PATHS.with_covariates({"x": WAVES[:, 8] % 1, "g": np.resize(["u", "v"], 24)})
CENSORED = cf.Trajectories.from_wide(
    PATHS.to_wide(range(7)).mask(np.arange(7) > 3 + np.arange(24)[:, None] % 6)
).censor(6)
TWELVE_TIMES = pd.concat([PATHS.to_wide(range(7))] * 12, ignore_index=True)
IS_SHORT = (np.arange(288) < 120) & (np.arange(288) % 5 > 0)
STRATIFIED = cf.Trajectories.from_wide(TWELVE_TIMES.mask(IS_SHORT[:, None] & (np.arange(7) > 3)))
STRATIFIED = STRATIFIED.with_covariates({"g": np.where(np.arange(288) < 120, "u", "v")}).censor(6, depends_on="g")
VISITS = TWELVE_TIMES.stack().rename_axis(["id", "time"]).reset_index(name="state")
VISITS["x"] = np.sin(np.arange(len(VISITS)) ** 2.0)
IS_MISREAD = np.sin(np.arange(len(VISITS)) ** 3.0) > 0.95
VISITS["state"] = ((VISITS["time"] > VISITS["id"] % 9) & ~IS_MISREAD).astype(int)
VISITS = cf.Trajectories.from_events(VISITS, changing=["x"])
PANEL = {"observation": "visits", "allowed": [(0, 1)], "change_times": [2.5], "misclassification": [(1, 0)]}
DATED = PATHS.to_events().assign(time=lambda table: pd.to_datetime(table["time"], unit="D"))
UNEVEN = PATHS.to_events().assign(time=lambda table: table["time"] + np.sin(np.arange(len(table))) / 3)
CASES |= {
    "calendar": (cf.AalenJohansen(), cf.Trajectories.from_events(DATED, origin="calendar")),
    "gaps": (cf.AalenJohansen(), cf.Trajectories.from_wide(TWELVE_TIMES.mask(WAVES[:, :7].repeat(12, 0) % 1 > 0.8))),
    "panel": (cf.MarkovChain(formula={(0, 1): "x"}, **PANEL), VISITS),
    "visits": (cf.MarkovMixture(1, observation="visits"), VISITS),
    "AalenJohansen": (cf.AalenJohansen(), CENSORED),
    "censored": (cf.OptimalEncoding(cf.Step(3), 2, smoothing=1), CENSORED),
    "StateRegression": (cf.StateRegression("C(g) + bs(x, df=3)", cf.Step(3), 9, 0), WITH_COVARIATES),
    "rates": (cf.MarkovChain(formula="center(x)", observation="exact"), WITH_COVARIATES),
    "FunctionBasis": (
        cf.OptimalEncoding(cf.FunctionBasis(lambda _, u: 2 ** (np.arange(3) * u), cells=4), 2, 5, random_state=0),
        PATHS,
    ),
    "EncodingClassifier": (cf.EncodingClassifier(cf.Step(3), 0.01), WITH_COVARIATES, "g"),
    "EncodingRegressor": (cf.EncodingRegressor(cf.Step(3), formula="g"), WITH_COVARIATES, "x"),
    "jumps": (cf.EncodingRegressor(cf.Step(1)), BUSY, np.log(BUSY.to_events().groupby("id").size())),
    "strata": (cf.CategoricalMFPCA(cf.Step(3), 2), STRATIFIED),
    "piecewise": (cf.MarkovMixture(2, "piecewise", 2, random_state=0), cf.Trajectories.from_events(UNEVEN)),
    "Backlog": (cf.Backlog(2), cf.Trajectories.from_events(UNEVEN, until=2)),
    "Typology": (cf.Typology(range(2, 4), cf.Step(3), random_state=0), CENSORED),
    "membership": (cf.MarkovMixture(1, membership="x", observation="exact"), WITH_COVARIATES),
}


def results(model, data):
    if isinstance(model, cf.Backlog):
        return np.append(model.open_cases(data, 2.5)["late"], model.remaining(data, [0.2, 1], arrivals=3))
    if isinstance(model, cf.AalenJohansen):
        return np.ravel([model.probabilities([1, 5]), model.standard_errors([1, 5])])
    if isinstance(model, cf.StateRegression):
        return np.append(model.predict(data, [1]), model.standard_errors("C(g)", [1]))
    if isinstance(model, cf.OptimalEncoding | cf.CategoricalMFPCA) and model.observed_ < 1:
        return np.ravel([model.transform(data), model.score_errors(data)])
    if isinstance(model, cf.EncodingClassifier | cf.EncodingRegressor):
        return np.append(getattr(model, "predict_proba", model.predict)(data), model.effect([1, 5]))
    methods = [name for name in ("transform", "predict_proba", "predict", "score", "influence") if hasattr(model, name)]
    found = [getattr(model, name)(data) for name in methods]
    if getattr(model, "misclassification", None):
        found += [model.true_states(data[:3]), model.generator_errors(3), model.misclassification_errors_]
    if isinstance(model, cf.OptimalEncoding):
        found += [model.confidence_band([1, 2]), model.eigenvalue_intervals()]
    return np.concatenate([np.ravel(own) for own in found])


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, (model, data, *y) in CASES.items():
        model.fit(data, *y).save(folder / f"{name}.cfda")
        expected[name] = results(model, data).tolist()
    (folder / "results.json").write_text(json.dumps(expected))
