"""The classifier and the regressor: how well and how fast they predict. Learned bases."""

import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_predict, cross_val_score

import cfda_jax as cf
from benchmarks.measure import busy, compare, in_turn, on_log_time
from cfda_jax.cli.app import main as command

DATA = Path(os.environ.get("CFDA_JAX_REFERENCE", "../shared/reference"), "data")
CRISPS = {"id": ["product", "rep", "subject"], "state": "descriptor", "start": "start", "end": "stop"}
REAL = {
    "skating.csv": ("label", {}, 0.98),
    "biofam_wide.csv": ("sex", {"layout": "wide"}, 0.605),
    "crisps_tds.csv": ("product", CRISPS, 0.43),
}


def at_least(name: str, value: float, least: float) -> None:
    print(f"{name:<56}{value:9.3f}{'':23}target {least:g}: {'met' if value >= least else 'MISSED'}", flush=True)


def accuracy(name: str) -> float:
    outcome, options, _ = REAL[name]
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        paths = cf.read(DATA / name, covariates=[outcome], **options).normalize_time()
        folds = StratifiedKFold(5, shuffle=True, random_state=0)
        return cross_val_score(cf.EncodingClassifier(cf.BSpline(8)), paths, paths.covariates[outcome], cv=folds).mean()


def read(name: str, outcome: str, **options: object) -> cf.Trajectories:
    return cf.read(DATA / name, covariates=[outcome], **options)


def first_cases(paths: cf.Trajectories, outcome: str) -> cf.Trajectories:
    """Take the first 2,000 of a log's cases that last and have the outcome, each from its first record to its last."""
    is_usable = (np.asarray(paths.durations) > 0) & paths.covariates[outcome].notna().to_numpy()
    return paths[is_usable][:2000].normalize_time()


def log_cases(name: str, outcome: str) -> cf.Trajectories:
    return first_cases(read(name, outcome, until=False), outcome)


def incidents() -> cf.Trajectories:
    """Read the incidents, each with the priority that it had at first."""
    file = DATA / "incidents.csv.gz"
    paths = cf.read(file, id="number", state="incident_state", time="sys_updated_at", ignore="priority", until=False)
    return first_cases(paths.with_covariates(pd.read_csv(file).groupby("number")[["priority"]].first()), "priority")


def real_tasks() -> Iterator[tuple[str, Callable[[], cf.Trajectories], str, bool]]:
    """Yield each task's name, its reader, its outcome, and whether that is a number."""
    juice = {"id": ["cons", "samp"], "state": "attribute"}
    flours = {"bins": [-np.inf, 150, 300, 450, 600, np.inf]}
    biofam = {"layout": "wide", "inclusive": True}
    yield "apnoea, nights", lambda: read("dreem_nights.csv.gz", "dx").normalize_time(), "dx", False
    yield "sex, biofam", lambda: read("biofam_wide.csv", "sex", **biofam), "sex", False
    yield "birth year, biofam", lambda: read("biofam_wide.csv", "birthyr", **biofam), "birthyr", True
    yield "label, skating", lambda: read("skating.csv", "label").normalize_time(), "label", False
    yield "quality, flours", lambda: read("flours.csv", "quality", **flours), "quality", False
    yield "product, crisps", lambda: read("crisps_tds.csv", "product", **CRISPS).normalize_time(), "product", False
    yield "juice, TDS", lambda: read("orange_juice_tds.csv", "samp", **juice), "samp", False
    yield "juice, TCATA", lambda: read("orange_juice_tcata.csv", "samp", **juice), "samp", False
    yield "treatment, prothr", lambda: read("prothr.csv", "treat").censor(3000), "treat", False
    yield "donor's age, cav", lambda: read("cav.csv", "dage", id="PTNUM", time="years").censor(10), "dage", True
    yield "age, sepsis", lambda: log_cases("sepsis.csv", "Age"), "Age", True
    yield "amount, loans", lambda: log_cases("bpic2012.xes.gz", "AMOUNT_REQ"), "AMOUNT_REQ", True
    yield "section, helpdesk", lambda: log_cases("helpdesk.xes.gz", "support_section"), "support_section", False
    yield "priority, incidents", incidents, "priority", False


def held_out_skill(paths: cf.Trajectories, outcomes: np.ndarray, is_number: bool, jumps: bool) -> float:
    """Give R squared or the area under the ROC curve, in five folds that keep the paths of a taster together."""
    are_tastings = paths.ids.nlevels > 1
    tasters = paths.ids.get_level_values("cons" if "cons" in paths.ids.names else "subject") if are_tastings else None
    splitter = GroupKFold if are_tastings else KFold if is_number else StratifiedKFold
    folds = splitter(5, shuffle=True, random_state=0)
    if is_number:
        model = cf.EncodingRegressor(cf.BSpline(8), jumps=jumps)
        return r2_score(outcomes, cross_val_predict(model, paths, outcomes, groups=tasters, cv=folds))
    scoring = "roc_auc" if len(set(outcomes)) == 2 else "roc_auc_ovr_weighted"
    model = cf.EncodingClassifier(cf.BSpline(8), jumps=jumps)
    return cross_val_score(model, paths, outcomes, groups=tasters, cv=folds, scoring=scoring).mean()


def real_jumps() -> None:
    for name, reader, outcome, is_number in real_tasks():
        with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
            paths = reader()
            outcomes = paths.covariates[outcome]
            if not is_number:
                # Each fold needs some of each class.
                paths = paths[outcomes.map(outcomes.value_counts()).to_numpy(float) >= 10]
            outcomes = paths.covariates[outcome].to_numpy(float if is_number else str)
            without, with_jumps = (held_out_skill(paths, outcomes, is_number, jumps) for jumps in (False, True))
        at_least(f"gain by jumps for {name}, from {without:.3f}", with_jumps - without, -0.01)


def gain_where_jumps_tell_nothing(n: int, n_cohorts: int) -> float:
    """Give the mean change in the area on new paths, where the class depends only on the time in a state."""
    paths, numbers = with_known_effect(n * n_cohorts + 4000)
    classes = numbers > np.median(numbers)
    gains = []
    for first in range(4000, len(paths), n):
        rows = slice(first, first + n)
        fits = [
            cf.EncodingClassifier(cf.BSpline(8), jumps=jumps).fit(paths[rows], classes[rows]) for jumps in (False, True)
        ]
        without, with_jumps = (roc_auc_score(classes[:4000], fit.decision_function(paths[:4000])) for fit in fits)
        gains.append(with_jumps - without)
    return float(np.mean(gains))


def share_with_named_jumps(n: int, n_cohorts: int) -> float:
    """Give the share of reports that name a jump, where the outcome depends only on the time in a state."""
    paths, numbers = with_known_effect(n * n_cohorts)
    n_naming = 0
    with TemporaryDirectory() as folder:
        for first in range(0, len(paths), n):
            table = paths[first : first + n].to_events()
            table.assign(y=numbers[table["id"]]).to_csv(f"{folder}/paths.csv", index=False)
            with redirect_stdout(io.StringIO()):
                assert not command(["predict", f"{folder}/paths.csv", "--outcome=y", f"--out={folder}/results"])
            n_naming += "The jumps that matter" in Path(folder, "results/report.html").read_text()
    return n_naming / n_cohorts


def with_known_effect(n: int, noise: float = 1.0) -> tuple[cf.Trajectories, np.ndarray]:
    """Time in state 0 is worth sin(t / 2) more than that in the others."""
    paths = busy(n, 3)
    spells = paths.to_spells().query("state == 0")
    sums = np.bincount(spells["id"], 2 * (np.cos(spells["start"] / 2) - np.cos(spells["end"] / 2)), n)
    return paths, sums + noise * sums.std() * np.random.default_rng(0).normal(size=n)


def recovery(n: int) -> float:
    times = np.linspace(0, 10, 101)
    effect = cf.EncodingRegressor(cf.BSpline(8)).fit(*with_known_effect(n)).effect(times)
    return np.corrcoef(effect[0] - effect[[1, 2]].mean(axis=1), np.sin(times / 2))[0, 1]


def crowded(n: int, seed: int) -> cf.Trajectories:
    """All jumps fall into two periods, each of which is a twentieth of the window."""
    rng = np.random.default_rng(seed)
    jumps = np.sort(np.repeat([0.2, 0.7], 3) + rng.uniform(0, 0.05, (n, 6)), axis=1)
    times = np.column_stack([np.zeros(n), jumps, np.ones(n)])
    table = {"id": np.repeat(range(n), 8), "time": times.ravel(), "state": rng.choice(["a", "b"], 8 * n)}
    return cf.Trajectories.from_events(table)


def network(layers: dict[str, jax.Array], u: jax.Array) -> jax.Array:
    return jnp.tanh(8 * jnp.exp(layers["steep"]) * (u - layers["centre"])) @ layers["mix"] + layers["bias"]


def small_network(seed: int = 0) -> cf.FunctionBasis:
    rng = np.random.default_rng(seed)
    layers = {"centre": np.linspace(0, 1, 12), "steep": np.zeros(12), "mix": rng.normal(size=(12, 6))}
    return cf.FunctionBasis(network, layers | {"bias": rng.normal(size=6)}, cells=64)


def learned_over_splines(n: int, steps: int = 200) -> float:
    train, test = crowded(n, 0), crowded(5000, 1)
    bases = cf.learn_basis(train, small_network(), 3, steps), cf.BSpline(12)
    learned, splines = (cf.OptimalEncoding(basis, 3).fit(train).score(test) for basis in bases)
    return learned / splines


def speed(letters: cf.Trajectories) -> None:
    rng = np.random.default_rng(0)
    spent = cf.describe.time_spent(letters).to_numpy()
    number = spent[:, 1] - spent[:, 3] + rng.normal(0, 3, len(letters))
    fit = partial(cf.OptimalEncoding(cf.BSpline(8)).fit, letters)
    regressor = cf.EncodingRegressor(cf.BSpline(8), jumps=False)
    classifier = cf.EncodingClassifier(cf.BSpline(8), jumps=False)
    jobs = {
        "regressor": (partial(regressor.fit, letters, number), 4),
        "classifier": (partial(classifier.fit, letters, number > 0), 30),
        "4 classes": (partial(classifier.fit, letters, pd.qcut(number, 4).codes), None),
    }
    for name, (job, most) in jobs.items():
        compare(f"{name}, jumps=False, over the encoding's fit", *in_turn(job, fit, 2), most, "times")
    for model, outcomes in (cf.EncodingRegressor, number), (cf.EncodingClassifier, number > 0):
        fits = [partial(model(cf.BSpline(8), jumps=jumps).fit, letters, outcomes) for jumps in (True, False)]
        compare(f"{model.__name__} on the letters, over jumps=False", *in_turn(*fits, 2), None, "times")


def main() -> None:
    letters = on_log_time(cf.simulate.discharge_letters())
    speed(letters)
    at_least("correlation with a known effect, 20,000 paths", recovery(20_000), 0.98)
    at_least("held-out variance, 6 learned over 12 B-splines", learned_over_splines(2000), 1)
    for name, (outcome, _, least) in REAL.items():
        if (DATA / name).exists():
            at_least(f"accuracy for {outcome} in {name}", accuracy(name), least)
    for n, n_cohorts in (80, 30), (400, 10), (5000, 2):
        at_least(f"gain by jumps that tell nothing, {n:,} paths", gain_where_jumps_tell_nothing(n, n_cohorts), -0.01)
    print(f"{share_with_named_jumps(100, 40):.0%} of reports name a jump that tells nothing", flush=True)
    if DATA.exists():
        real_jumps()


if __name__ == "__main__":
    main()
