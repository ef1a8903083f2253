"""A job for every model, on simulated cohorts. device.py checks their results, and programs.py counts their work."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cfda_jax as cf
from benchmarks.measure import LETTERS, busy, on_log_time
from benchmarks.studies import censoring, markov, panels
from cfda_jax.engine.runner import Runner

# However small a share of the paths is asked for, a cohort keeps so many.
FEWEST_PATHS = 1000
TIMES = np.linspace(1, 9, 9)


class Job(NamedTuple):
    """A cohort, and what is computed from it."""

    simulate: Callable[[int], Any]
    n_paths: int
    result: Callable[[Any, cf.Compute], Any]
    is_resident: bool = False
    takes_dtype: bool = True
    """Whether `Compute.dtype` reaches the job. The others run in float64."""
    is_iterative: bool = False
    """Whether the result is where a solver has stopped, and so is known only to that solver's tolerance."""

    def cohort(self, share: float = 1) -> Any:
        return self.simulate(max(round(share * self.n_paths), min(FEWEST_PATHS, self.n_paths)))

    def placed(self, cohort: Any, compute: cf.Compute) -> Any:
        return cohort.to_device(compute) if self.is_resident else cohort


# The cohorts.


def letters(n_paths: int) -> cf.Trajectories:
    return cf.simulate.discharge_letters(n_paths)


def logged_letters(n_paths: int) -> cf.Trajectories:
    return on_log_time(letters(n_paths))


def walks(n_paths: int, n_states: int = 4, end: Any = 10) -> cf.Trajectories:
    return cf.simulate.markov(n_paths, (1 - np.eye(n_states)) / (n_states - 1), 0.3, end, random_state=0)


def lost_walks(n_paths: int) -> cf.Trajectories:
    """Simulate paths of which two in three are lost before the window ends."""
    return walks(n_paths, end=np.random.default_rng(0).uniform(3, 14, n_paths)).censor(10)


def walks_with_gaps(n_paths: int) -> cf.Trajectories:
    rng = np.random.default_rng(0)
    whole = censoring.whole_cohort(n_paths, True, rng)
    gap_starts = rng.uniform(2, 8, n_paths)
    gap_ends = gap_starts + rng.uniform(0.5, 2, n_paths)
    return censoring.censored(censoring.seen_during(whole, (0, gap_starts), (gap_ends, censoring.END)))


def walks_with_covariate(n_paths: int) -> cf.Trajectories:
    """Simulate paths with a covariate x, which is their time in the first state plus noise."""
    paths = walks(n_paths)
    noise = np.random.default_rng(0).normal(0, 3, n_paths)
    return paths.with_covariates({"x": cf.describe.time_spent(paths)[0].to_numpy() + noise})


def three_speeds(n_paths: int) -> cf.Trajectories:
    return censoring.whole_cohort(n_paths, False, np.random.default_rng(0)).cut(censoring.END)


def open_log(n_paths: int) -> cf.Trajectories:
    """Simulate cases that arrive over 60 days, and are exported on the last of them."""
    jumps = [[0, 0.8, 0.2], [0.4, 0, 0.6], [0, 0, 0]]
    events = cf.simulate.markov(n_paths, jumps, [0.3, 0.2, 0], 60, [1, 0, 0], random_state=0).to_events()
    events["time"] += np.random.default_rng(0).uniform(0, 60, n_paths)[events["id"]]
    return cf.Trajectories.from_events(events[events["time"] < 60], until=60)


def seeded(simulate: Callable[[int, np.random.Generator], Any]) -> Callable[[int], Any]:
    return lambda n_paths: simulate(n_paths, np.random.default_rng(0))


def waves(n_paths: int) -> cf.Trajectories:
    return panels.waves(n_paths, np.random.default_rng(0), panels.CLUSTERS, panels.SHARES)[0]


def sparse_curves(n_curves: int) -> Any:
    curves = cf.curves.karhunen_loeve(n_curves, n_functions=3, random_state=0)
    return cf.curves.sparsify(cf.curves.add_noise(curves, 0.1, random_state=0), 0.2, random_state=0)


def curve_pairs(n_curves: int) -> Any:
    centres = [[-6, 0], [6, 0]]
    in_two_groups = cf.curves.karhunen_loeve(n_curves, n_functions=2, centers=centres, random_state=0)
    return {"groups": in_two_groups, "noise": cf.curves.brownian(n_curves, random_state=0)}


def images(n_images: int) -> Any:
    grid = np.linspace(0, 1, 32)
    return cf.curves.karhunen_loeve(n_images, (grid, grid), n_functions=2, random_state=0)


# The results.


def encoding(paths: Any, compute: cf.Compute, n_components: int = 10, n_bootstrap: int = 0) -> Any:
    return cf.OptimalEncoding(cf.BSpline(10), n_components, n_bootstrap, random_state=0, compute=compute).fit(paths)


def eigenvalues(paths: Any, compute: cf.Compute, n_components: int = 3) -> Any:
    return encoding(paths, compute, n_components).eigenvalues_


def first_scores(paths: Any, compute: cf.Compute) -> Any:
    return encoding(paths, compute, 3).transform(paths)[:, 0]


def eigenvalue_errors(paths: Any, compute: cf.Compute, n_components: int, n_bootstrap: int) -> Any:
    return encoding(paths, compute, n_components, n_bootstrap).eigenvalue_errors_[:3]


def mfpca(paths: Any, compute: cf.Compute) -> Any:
    return cf.CategoricalMFPCA(n_components=10, compute=compute).fit(paths).eigenvalues_


def shares(paths: Any, compute: cf.Compute) -> Any:
    return cf.AalenJohansen(compute=compute).fit(paths).probabilities(TIMES)


def share_errors(paths: Any, compute: cf.Compute) -> Any:
    return cf.AalenJohansen(compute=compute).fit(paths).standard_errors(TIMES)


def regression(paths: Any, compute: cf.Compute) -> Any:
    model = cf.StateRegression("x", random_state=0, compute=compute).fit(paths)
    return model.coefficients_, model.standard_errors("x", TIMES)


def regressor(paths: Any, compute: cf.Compute) -> Any:
    return cf.EncodingRegressor(compute=compute).fit(paths, paths.covariates["x"]).predict(paths)


def classifier(paths: Any, compute: cf.Compute) -> Any:
    return cf.EncodingClassifier(compute=compute).fit(paths, paths.covariates["x"] > 3).predict_proba(paths)


def chain(paths: Any, compute: cf.Compute, make_model: Callable[[], Any]) -> Any:
    model = make_model().set_params(compute=compute).fit(paths)
    return model.generator_, model.generator_errors_


def mixture(paths: Any, compute: cf.Compute, **options: Any) -> Any:
    model = cf.MarkovMixture(random_state=0, compute=compute, **options).fit(paths)
    return model.weights_, model.log_likelihood_


def membership_effects(paths: Any, compute: cf.Compute) -> Any:
    model = cf.MarkovMixture(2, "exponential", random_state=0, compute=compute, membership="x + treated").fit(paths)
    return model.membership_effects_["estimate"], model.membership_effects_["standard_error"]


def type_shares(paths: Any, compute: cf.Compute) -> Any:
    return cf.Typology(range(2, 5), random_state=0, compute=compute).fit(paths).shares_


def backlog(paths: Any, compute: cf.Compute) -> Any:
    return cf.Backlog([2], compute).fit(paths).remaining(paths, [1, 3, 7], arrivals=10)


def _encoding_gradient(packed: cf.Packed, basis: Any) -> jax.Array:
    def top_eigenvalues(weights: jax.Array) -> jax.Array:
        return cf.kernels.encode(packed.with_weights(weights), basis, 4, 3).eigenvalues.sum()

    return jax.grad(top_eigenvalues)(packed.weights)


def _em_gradient(packed: cf.Packed, start: Any) -> jax.Array:
    def first_share(weights: jax.Array) -> jax.Array:
        return cf.kernels.em(start, packed.with_weights(weights)).weights[0]

    return jax.grad(first_share)(packed.weights)


def _visit_gradient(padded: cf.Padded, generator: jax.Array) -> jax.Array:
    return jax.grad(cf.kernels.visit_log_likelihood)(generator, padded)


def encoding_gradient(paths: Any, compute: cf.Compute) -> Any:
    return Runner(compute).run(_encoding_gradient, paths.pack(), cf.BSpline(8).bind((0, 10)))


def em_gradient(paths: Any, compute: cf.Compute) -> Any:
    jumps = np.tile((1 - np.eye(3)) / 2, (2, 1, 1))
    start = cf.kernels.MixtureParameters(np.array([0.5, 0.5]), jumps, np.outer([0.1, 0.8], np.ones(3)))
    return Runner(compute).run(_em_gradient, paths.pack(), start)


def visit_gradient(paths: Any, compute: cf.Compute) -> Any:
    return Runner(compute).run(_visit_gradient, paths.pad(), panels.CLUSTERS[0])


def _hidden_gradient(padded: cf.Padded, rates: jax.Array) -> jax.Array:
    log_emissions = jax.nn.one_hot(padded.states, len(rates))
    initial = np.ones(len(rates)) / len(rates)

    def log_likelihood(rates: jax.Array) -> jax.Array:
        return cf.kernels.hidden_states(rates, padded.times, log_emissions, initial).log_likelihoods.sum()

    return jax.grad(log_likelihood)(rates)


def hidden_gradient(paths: Any, compute: cf.Compute) -> Any:
    return Runner(compute).run(_hidden_gradient, paths.pad(), panels.CLUSTERS[0])


def fit_curves(curves: Any, compute: cf.Compute, result: Callable[[Any], Any]) -> Any:
    """Run a model of curves, which takes no `compute`, with the chosen device as JAX's default."""
    with jax.default_device(Runner(compute).devices[0]):
        return result(curves)


def chain_job(simulate: Callable[[int], Any], n_paths: int, make_model: Callable[[], Any]) -> Job:
    return Job(simulate, n_paths, partial(chain, make_model=make_model), is_iterative=True)


def mixture_job(simulate: Callable[[int], Any], n_paths: int, **options: Any) -> Job:
    return Job(simulate, n_paths, partial(mixture, **options), is_iterative=True)


def curve_job(simulate: Callable[[int], Any], n_curves: int, result: Callable[[Any], Any]) -> Job:
    return Job(simulate, n_curves, partial(fit_curves, result=result), takes_dtype=False)


JOBS = {
    "encoding": Job(logged_letters, LETTERS, partial(eigenvalues, n_components=10), is_resident=True),
    "encoding-in-chunks": Job(logged_letters, LETTERS, partial(eigenvalues, n_components=10)),
    "scores": Job(logged_letters, LETTERS, first_scores, is_resident=True),
    "resamples": Job(
        logged_letters, LETTERS, partial(eigenvalue_errors, n_components=10, n_bootstrap=1000), is_resident=True
    ),
    "mfpca": Job(logged_letters, LETTERS, mfpca, is_resident=True),
    "10-jumps": Job(partial(busy, n_states=6), 100_000, eigenvalues, is_resident=True),
    "200-states": Job(partial(busy, n_states=200), 50_000, eigenvalues, is_resident=True),
    "censored": Job(lost_walks, 40_000, eigenvalues),
    "censored-scores": Job(lost_walks, 40_000, first_scores),
    "censored-resamples": Job(lost_walks, 10_000, partial(eigenvalue_errors, n_components=3, n_bootstrap=100)),
    "aalen-johansen": Job(lost_walks, 40_000, shares),
    "gaps": Job(walks_with_gaps, 10_000, shares),
    "aalen-johansen-errors": Job(lost_walks, 10_000, share_errors),
    "regression": Job(walks_with_covariate, 40_000, regression),
    "regressor": Job(walks_with_covariate, 40_000, regressor),
    "classifier": Job(walks_with_covariate, 40_000, classifier, is_iterative=True),
    "types": Job(three_speeds, 40_000, type_shares, is_iterative=True),
    "backlog": Job(open_log, 40_000, backlog),
    "chain": Job(letters, LETTERS, partial(chain, make_model=cf.MarkovChain), is_resident=True),
    "chain-covariates": chain_job(walks_with_covariate, 40_000, partial(cf.MarkovChain, formula="x")),
    "visits": chain_job(waves, 20_000, partial(cf.MarkovChain, observation="visits")),
    "visits-irregular": chain_job(
        seeded(markov.patients), 10_000, lambda: markov.visit_model().set_params(formula=None)
    ),
    "visits-covariates": chain_job(seeded(markov.patients), 10_000, markov.visit_model),
    "misread": chain_job(seeded(partial(panels.patients, "misread")), 10_000, partial(panels.chain, "misread")),
    "mixture": Job(letters, LETTERS, partial(mixture, n_clusters=4, sojourn="exponential"), is_resident=True),
    "mixture-search": mixture_job(three_speeds, 10_000, n_clusters=range(1, 4)),
    "mixture-gamma": mixture_job(three_speeds, 2000, sojourn="gamma", n_init=2),
    "mixture-weibull": mixture_job(three_speeds, 10_000, sojourn="weibull"),
    "mixture-lognormal": mixture_job(three_speeds, 10_000, sojourn="lognormal"),
    "mixture-piecewise": mixture_job(three_speeds, 10_000, sojourn="piecewise"),
    "mixture-membership": Job(seeded(markov.members), 10_000, membership_effects, is_iterative=True),
    "mixture-visits": mixture_job(waves, 10_000, observation="visits"),
    "encoding-gradient": Job(walks, 40_000, encoding_gradient, takes_dtype=False),
    "em-gradient": Job(three_speeds, 10_000, em_gradient, takes_dtype=False, is_iterative=True),
    "visit-gradient": Job(waves, 20_000, visit_gradient, takes_dtype=False),
    "hidden-gradient": Job(waves, 20_000, hidden_gradient, takes_dtype=False),
    "curves-ufpca": curve_job(sparse_curves, 2000, lambda data: cf.curves.UFPCA(3).fit(data).eigenvalues_),
    "curves-mfpca": curve_job(curve_pairs, 2000, lambda data: cf.curves.MFPCA(3).fit(data).eigenvalues_),
    "curves-fcptpa": curve_job(images, 200, lambda data: cf.curves.FCPTPA(2).fit(data).eigenvalues_),
    "curves-fcubt": curve_job(curve_pairs, 400, lambda data: cf.curves.FCUBT(random_state=0).fit_predict(data)),
    "curves-smooth": curve_job(sparse_curves, 2000, lambda data: cf.curves.smooth(data).values),
}
