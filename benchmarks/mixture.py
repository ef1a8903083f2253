"""Markov mixtures on the simulated letters."""

import warnings
from functools import partial

import jax
import numpy as np
from sklearn.metrics import adjusted_rand_score

import cfda_jax as cf
from benchmarks import baselines
from benchmarks.measure import compare, gram, in_turn, once, peak_memory, report, warm
from cfda_jax.cohort.trajectories import records_of
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.markov.em.coordinates import to_point
from cfda_jax.markov.mixture.cohort import MixtureCohort
from cfda_jax.markov.mixture.search import MixtureSearch, Settings
from cfda_jax.markov.mixture.solvers import parameter_space, solve_by_em

ITERATIONS = 20


def one_iteration(letters: cf.Trajectories) -> None:
    """The loop that `fit` runs, from a rough start, beside NumPy on statistics that are ready."""
    cohort = MixtureCohort(Runner(None), records_of(letters), "exponential", 0)
    search = MixtureSearch(cohort, "exponential", Settings(n_init=1, solver="em", max_iter=ITERATIONS, tol=0))
    spread = np.array([0.1, 0.5, 2, 10])[:, None]
    start = cf.kernels.MixtureParameters(
        np.full(4, 0.25), np.tile(cohort.pooled_matrix, (4, 1, 1)), spread * cohort.pooled_rates, np.ones((4, 8))
    )
    space = parameter_space(start, "exponential", 0.5, 0, np.float64)
    origins, targets = np.nonzero(cohort.pooled_matrix)
    with jax.enable_x64(True):
        point = to_point(start)
        trace = solve_by_em(search.likelihood, space, point, ITERATIONS, bool).trace
        ours = warm(lambda: solve_by_em(search.likelihood, space, point, ITERATIONS, bool), 5) / len(trace)
        statistics = jax.device_get(cf.kernels.markov_statistics(letters.pad(), 8))
    features = np.asfortranarray(np.hstack([statistics.transitions[:, origins, targets], statistics.times[:, :7]]))
    arguments = features, origins, start.weights, start.transition_matrices[:, origins, targets], start.rates[:, :7]
    np.testing.assert_allclose(baselines.em_iteration(*arguments)[0], trace[0], rtol=1e-10)
    theirs = warm(lambda: baselines.em_iteration(*arguments))
    compare(f"one EM iteration, 4 clusters, over NumPy's {theirs:.3f} s", ours, theirs, 0.5, "times")


def piecewise(letters: cf.Trajectories, planted: np.ndarray) -> None:
    """It goes first, so that the process's peak is its own."""
    model, rival = (cf.MarkovMixture(4, law, random_state=0) for law in ("piecewise", "lognormal"))
    report(
        "piecewise law, 4 clusters: peak memory of the process", peak_memory(partial(model.fit, letters))[2], "GiB", 1
    )
    seconds, theirs = in_turn(partial(model.fit, letters), partial(rival.fit, letters), 3)
    compare(f"the same, warm, over the lognormal law's {theirs:.2f} s", seconds, theirs, 10, "times")
    chosen = cf.MarkovMixture(4, random_state=0)
    times = in_turn(partial(chosen.fit, letters), partial(model.fit, letters), 3)
    compare(f"the default, which chooses the {chosen.sojourn_} law, over the piecewise fit", *times, 1.5, "times")
    print(f"its adjusted Rand index is {adjusted_rand_score(planted, model.predict(letters)):.3f}")


def main() -> None:
    warnings.simplefilter("ignore", cf.DataWarning)
    letters, planted = cf.simulate.discharge_letters(return_labels=True)
    piecewise(letters, planted)
    model = cf.MarkovMixture(range(1, 9), "exponential", random_state=0)
    (seconds, _, peak), unit = peak_memory(lambda: model.fit(letters)), gram()
    compare(f"1 to 8 clusters, 10 starts, cold, gram {unit:.3f} s", seconds, unit, 200)
    compare("the same, warm", once(lambda: model.fit(letters)), unit, 200)
    report("peak memory of the process", peak, "GiB", 2)
    one_iteration(letters)


if __name__ == "__main__":
    main()
