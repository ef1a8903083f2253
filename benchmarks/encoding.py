"""The optimal encoding and the MFPCA."""

import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np
import pandas as pd

import cfda_jax as cf
from benchmarks import baselines
from benchmarks.measure import LETTERS, busy, compare, in_grams, in_turn, on_log_time, peak_memory, report, warm
from cfda_jax.components import solving
from cfda_jax.engine import buckets
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components import sums
from cfda_jax.kernels.components.spectrum import Metric


def beside_numpy(name: str, paths: cf.Trajectories, n_basis: int, most: float) -> None:
    table, model = paths.to_events(), cf.OptimalEncoding(cf.BSpline(n_basis))
    flat = table["time"].to_numpy(), table["state"].cat.codes.to_numpy(int), table["id"].to_numpy(), len(paths.states)
    ours, theirs = in_turn(lambda: model.fit(paths), lambda: baselines.encoding(*flat, n_basis))
    np.testing.assert_allclose(
        model.eigenvalues_[:5], baselines.encoding(*flat, n_basis)[:5] * paths.ends[0], rtol=1e-6
    )
    compare(f"fit, {name}, over NumPy's {theirs:.2f} s", ours, theirs, most, "times")


def second_forms(letters: cf.Trajectories) -> None:
    """Each form of `kernels.components.sums.centred_sums` stays only while the plain one takes 1.5 times as long."""
    forms = {
        "single jumps": (letters, mock.patch.object(buckets, "MIN_SHARED_JUMPS", 10**9)),
        "200 states": (busy(50_000, 200), mock.patch.object(sums, "SPARSE_STATES", 10**9)),
    }
    for name, (paths, switched_off) in forms.items():
        fit = partial(cf.OptimalEncoding(cf.BSpline(10), 10).fit, paths)
        tuned = warm(fit, 3)
        with switched_off:
            jax.clear_caches()
            plain = warm(fit, 3)
        jax.clear_caches()
        compare(f"fit with the form for {name}, over {plain:.2f} s", tuned, plain, 1 / 1.5, "times")


def few_eigenpairs() -> None:
    model = cf.OptimalEncoding(cf.BSpline(10), 10).fit(busy(50_000, 200))
    summary, runner = model._running.summary, Runner(None)
    solve = partial(solving.solve, runner, summary, Metric(), model._running.rounding(runner))
    few, every = in_turn(partial(solve, 10), partial(solve, None), 3)
    compare(f"10 eigenpairs of 2,000, over all in {every:.2f} s", few, every, 1 / 1.5, "times")


def many_states() -> None:
    warnings.filterwarnings("ignore", "The eigenvalues of")  # all states are alike
    paths = busy(50_000, 50)
    plain, resampled = (partial(cf.OptimalEncoding(None, 10, count).fit, paths) for count in (0, 50))
    cf.OptimalEncoding(None, 10, 50).fit(paths[:5000])  # the compiler's memory is not the fit's
    _, before, peak = peak_memory(resampled)
    compare("50 states, 50 resamples, over the plain fit", *in_turn(resampled, plain, 3), 5, "times")
    report("its working memory", peak - before, "GiB", 1)


def ten_times(fit: partial) -> None:
    large = partial(fit.func, on_log_time(cf.simulate.discharge_letters(10 * LETTERS)))
    _, before, peak = peak_memory(large)
    compare("fit on ten times the cohort, over fit", *in_turn(large, fit, 5), 12, "times")
    report("its working memory", peak - before, "GiB", 1)


def main() -> None:
    letters = cf.simulate.discharge_letters()
    paths, model = on_log_time(letters), cf.OptimalEncoding(cf.BSpline(10))
    in_grams("fit, warm", fit := partial(model.fit, paths), 2, 15)
    table = letters.to_events().astype({"state": int})
    in_grams("from_events on the sorted table", lambda: cf.Trajectories.from_events(table), 2)
    long = pd.DataFrame({"id": -1, "time": np.linspace(0, 18.5, 100_001), "state": np.resize([1, 2, 3], 100_001)})
    with_long = cf.Trajectories.from_events(pd.concat([paths.to_events().astype({"state": int}), long]))
    compare("fit with one path of 100,000 jumps, over fit", *in_turn(lambda: model.fit(with_long), fit), 2, "times")
    ten_times(fit)
    beside_numpy("letters", paths, 10, 0.5)
    beside_numpy("busy cohort", busy(), 20, 0.5)
    beside_numpy("wide cohort", busy(50_000, 20), 20, 1)
    many_states()
    few_eigenpairs()
    second_forms(paths)


if __name__ == "__main__":
    main()
