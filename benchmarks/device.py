"""Checks JAX's default device against float64 on the CPU, in both precisions, and times it."""

import sys

import jax
import numpy as np
from sklearn.base import clone

import cfda_jax as cf
from benchmarks.measure import compare, gram, on_log_time, warm

# The largest relative error in eigenvalues or rates, and the largest share of labels that differ.
LIMITS = {"float64": (1e-9, 1e-5), "float32": (1e-4, 1e-3)}


def main() -> int:
    letters, unit, failures = cf.simulate.discharge_letters(), gram(), 0
    print(f"JAX {jax.__version__} on {jax.local_devices()[0].device_kind}, gram {unit:.3f} s")
    logged, mixture = on_log_time(letters), cf.MarkovMixture(4, random_state=0)
    models = cf.OptimalEncoding(n_components=10), cf.CategoricalMFPCA(n_components=10), cf.MarkovChain(), mixture
    for model, paths in zip(models, (logged, logged, letters, letters), strict=True):
        on_cpu = clone(model).set_params(compute=cf.Compute(devices="cpu")).fit(paths)
        for dtype, limits in LIMITS.items():
            model.set_params(compute=cf.Compute(dtype))
            name = f"{type(model).__name__}, {dtype}"
            compare(f"{name}, warm", warm(lambda model=model, paths=paths: model.fit(paths), 3), unit)
            if model is mixture:
                error, limit = (model.predict(paths) != on_cpu.predict(paths)).mean(), limits[1]
            else:
                found, expected = (
                    np.asarray(getattr(own, "eigenvalues_", getattr(own, "rates_", None))) for own in (model, on_cpu)
                )
                error, limit = np.abs(found[expected > 0] / expected[expected > 0] - 1).max(), limits[0]
            failures += not error <= limit
            verdict = "ok" if error <= limit else "FAILED"
            print(f"  differs from the CPU's float64 by {error:.1e}, limit {limit:g}: {verdict}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
