"""Fits all four models and saves them: `job.py FOLDER` on all CPU devices, or `job.py FOLDER PORT PROCESS MODE`."""

import os
import sys
from pathlib import Path

import jax
import pandas as pd


def fit_all(data, compute=None):
    import cfda_jax as cf

    return [
        cf.OptimalEncoding(cf.BSpline(7), 4, 10, random_state=0, compute=compute).fit(data),
        cf.CategoricalMFPCA(cf.BSpline(7), 4, "variance", compute=compute).fit(data),
        cf.MarkovChain(compute=compute).fit(data),
        cf.MarkovMixture(2, n_init=3, random_state=0, compute=compute).fit(data),
    ]


def fit_with_covariates(data, compute=None):
    import cfda_jax as cf

    def with_x(paths):
        return paths.with_covariates({"x": paths.ids % 5}).with_design()

    def visited(paths):
        return cf.Trajectories.from_wide((paths.to_wide([0, 0.3, 0.6]) == "a").map({True: "a", False: "b"}.get))

    def hide(paths):
        table = paths.to_events()
        return with_x(cf.Trajectories.from_events(table[(table["time"] < 2) | (table["id"] % 3 > 0)])).censor(2)

    def hide_by_x(paths):
        table = paths.to_events()
        kept = (table["time"] < 2) | (table["id"] % 5 > 1) | (table["id"] % 3 == 0)
        table = pd.concat([table[kept], table[table["time"] < 1].groupby("id").tail(1).assign(time=1.0)])
        return with_x(cf.Trajectories.from_events(table)).censor(2, depends_on="x")

    censored, whole, visits, stratified = (
        data.map(step) if hasattr(data, "map") else step(data) for step in (hide, with_x, visited, hide_by_x)
    )
    return [
        cf.OptimalEncoding(cf.BSpline(5), 2, compute=compute).fit(censored),
        cf.StateRegression("x", cf.BSpline(5), compute=compute).fit(censored),
        cf.MarkovChain(compute=compute, formula="x").fit(censored),
        cf.MarkovChain(compute=compute, observation="visits", allowed=[("a", "b"), ("b", "a")]).fit(visits),
        cf.MarkovMixture(2, n_init=2, random_state=0, compute=compute, membership="x").fit(whole),
        cf.EncodingRegressor(cf.Step(3), 0.01, compute=compute).fit(stratified, "x"),
        cf.EncodingClassifier(cf.Step(3), 0.01, compute=compute).fit(whole, "x"),
    ]


def fit_types(rows=slice(None), compute=None):
    """Types of some rows of a whole and of a censored cohort, both too varied to be their own samples."""
    import cfda_jax as cf

    whole = cf.simulate.birth_death(9000, random_state=0)
    table = whole.to_events()
    censored = cf.Trajectories.from_events(table[(table["time"] < 1) | (table["id"] % 5 > 0)]).censor(1)
    return [cf.Typology(2, cf.Step(4), 0, compute).fit(paths[rows]) for paths in (whole, censored)]


def main(folder, port=None, process="0", mode="sound"):
    if port:
        jax.config.update("jax_num_cpu_devices", 1 + int(process))
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(process),
            coordinator_bind_address=address,
            heartbeat_timeout_seconds=10,
            shutdown_timeout_seconds=10,
        )
    import numpy as np

    import cfda_jax as cf

    if mode == "dies" and process == "1":
        cf.MarkovChain().fit(cf.read(folder / "part-1.csv"))
        os._exit(9)
    data = cf.scan(folder / f"part-{process}.csv") if port else cf.read(folder / "all.csv")
    if mode == "dies":
        cf.MarkovChain().fit(data)
    models = fit_all(data, cf.Compute(devices="cpu"))
    for number, model in enumerate(models):
        model.save(folder / f"{process}-{number}.cfda")
    for number, model in enumerate(fit_with_covariates(data, cf.Compute(devices="cpu"))):
        model.save(folder / f"{process}-more-{number}.cfda")
    rows = [slice(1000), slice(1000, None)][int(process)] if port else slice(None)
    for number, model in enumerate(fit_types(rows, cf.Compute(devices="cpu"))):
        model.save(folder / f"{process}-types-{number}.cfda")
    if port and process == "0":
        # Scoring and packing are about the paths at hand, so they must not wait for the other process.
        local = cf.read(folder / "part-0.csv")[:100]
        assert np.isfinite(models[3].bic(local))
        assert len(local.cut(1).censor(2).pack().weights) == 100
    if not port:
        assert jax.local_device_count() == 4
        np.save(folder / "applied.npy", np.hstack([models[0].transform(data), models[3].predict_proba(data)]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
