"""The optimal encoding, the MFPCA and their gradients."""

import jax
import numpy as np
import pandas as pd

import cfda_jax as cf
from benchmarks import baselines
from benchmarks.measure import LETTERS, busy, compare, gram, on_log_time, once, peak_memory, report, warm


def beside_numpy(name: str, paths: cf.Trajectories, n_basis: int, most: float) -> None:
    table, model = paths.to_events(), cf.OptimalEncoding(cf.BSpline(n_basis))
    flat = table["time"].to_numpy(), table["state"].cat.codes.to_numpy(int), table["id"].to_numpy(), len(paths.states)
    ours, theirs = warm(lambda: model.fit(paths), 5), warm(lambda: baselines.encoding(*flat, n_basis), 3)
    np.testing.assert_allclose(
        model.eigenvalues_[:5], baselines.encoding(*flat, n_basis)[:5] * paths.ends[0], rtol=1e-6
    )
    compare(f"fit, {name}, over NumPy's {theirs:.2f} s", ours, theirs, most, "times")


def gradients(paths: cf.Trajectories) -> None:
    def value(times: jax.Array, weights: jax.Array, basis: object) -> jax.Array:
        return cf.kernels.encode(cf.Padded(times, states, weights), basis, 8, 5).eigenvalues.sum()

    with jax.enable_x64(True):
        (times, states, weights), basis = jax.device_put(paths.pad()), cf.BSpline(10).bind((0, paths.ends[0]))
        functions = jax.jit(value), jax.jit(jax.value_and_grad(value, (0, 1, 2)))
        alone, both = (warm(lambda function=function: function(times, weights, basis), 3) for function in functions)
    compare(f"value and gradient, 100,000, over value's {alone:.2f} s", both, alone, 5, "times")


def ten_times(model: cf.OptimalEncoding, base: float) -> None:
    large = on_log_time(cf.simulate.discharge_letters(10 * LETTERS))
    _, before, peak = peak_memory(lambda: model.fit(large))
    compare("fit on ten times the cohort, over fit", warm(lambda: model.fit(large), 3), base, 12, "times")
    report("its working memory", peak - before, "GiB", 1)


def main() -> None:
    letters = cf.simulate.discharge_letters()
    paths, model, unit = on_log_time(letters), cf.OptimalEncoding(cf.BSpline(10)), gram()
    compare("fit, cold", once(lambda: model.fit(paths)), unit, 15)
    compare("fit, warm", base := warm(lambda: model.fit(paths), 15), unit, 2)
    compare("fit with 200 resamples, warm", warm(lambda: cf.OptimalEncoding(n_bootstrap=200).fit(paths), 5), unit, 8)
    ten = cf.OptimalEncoding(n_components=10).fit(paths)
    compare("transform to 10 components, warm", warm(lambda: ten.transform(paths)), unit, 2)
    table = letters.to_events().astype({"state": int})
    compare("from_events on the sorted table", warm(lambda: cf.Trajectories.from_events(table)), unit, 2)
    compare("MFPCA fit, warm", warm(lambda: cf.CategoricalMFPCA().fit(paths)), unit, 4)
    long = pd.DataFrame({"id": -1, "time": np.linspace(0, 18.5, 100_001), "state": np.resize([1, 2, 3], 100_001)})
    with_long = cf.Trajectories.from_events(pd.concat([paths.to_events().astype({"state": int}), long]))
    compare("fit with one path of 100,000 jumps, over fit", warm(lambda: model.fit(with_long)), base, 2, "times")
    ten_times(model, base)
    beside_numpy("letters", paths, 10, 0.5)
    beside_numpy("busy cohort", busy(), 20, 0.5)
    beside_numpy("wide cohort", busy(50_000, 20), 20, 1)
    gradients(paths[:100_000])


if __name__ == "__main__":
    main()
