"""The sojourn law of any shape, and the choice of a law."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from support import assert_close, two_chains

import cfda_jax as cf
from benchmarks.studies import findings


def stays(paths):
    """A row for each stay, with the next state or -1."""
    rows = []
    for number, (_, path) in enumerate(paths.to_events().groupby("id", sort=False)):
        times, codes = path["time"].to_numpy(), path["state"].cat.codes.to_numpy()
        since = times[0]
        for time, before, after in zip(times[1:], codes, codes[1:], strict=False):
            if after != before:
                rows.append((number, before, after, time - since))
                since = time
        rows.append((number, codes[-1], -1, times[-1] - since))
    return pd.DataFrame(rows, columns=["path", "state", "next", "length"])


def plain_sums(paths, starts):
    """Each path's exits and time by state and bin, and its jumps."""
    exits, times = np.zeros((2, len(paths), *starts.shape))
    jumps = np.zeros((len(paths), len(starts), len(starts)))
    for path, state, after, length in stays(paths).itertuples(index=False):
        edges = np.append(starts[state], np.inf).clip(max=length)
        times[path, state] += np.diff(edges)
        if after >= 0:
            exits[path, state, np.count_nonzero(starts[state] < length) - 1] += 1
            jumps[path, state, after] += 1
    return exits, times, jumps


def plain_joint(paths, parameters):
    weights, matrices, rates, (starts, factors) = jax.tree.map(np.asarray, parameters)
    exits, times, jumps = plain_sums(paths, starts)
    hazards = rates[..., None] * factors
    terms = exits[:, None] * np.log(hazards.clip(1e-300)) - times[:, None] * hazards
    return np.log(weights) + terms.sum(axis=(2, 3)) + np.einsum("pxy,cxy->pc", jumps, np.log(matrices.clip(1e-300)))


@pytest.fixture(scope="module")
def paths():
    table = two_chains(500, end=4.0, sojourn="weibull", shapes=0.7).to_events()
    weighted = cf.Trajectories.from_events(table.assign(w=1 + table["id"] % 3), weight="w")
    return weighted.with_design("frequency").with_covariates({"x": np.sin(np.arange(500))})


def fit(data, size=2, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data do not determine the mean sojourn")
        return cf.MarkovMixture(size, "piecewise", 4, random_state=0, **options).fit(data)


@pytest.fixture(scope="module")
def model(paths):
    return fit(paths)


def test_the_likelihood_is_that_of_each_stay_in_turn(paths, model, x64):
    joint = plain_joint(paths, model.parameters_)
    assert_close(model.log_likelihood_, paths.weights @ logsumexp(joint, axis=1))
    assert_close(model.predict_proba(paths), np.exp(joint - logsumexp(joint, axis=1, keepdims=True)), 1e-8)
    assert_close(cf.kernels.mixture_log_likelihood(model.parameters_, paths.pad(), "piecewise"), model.log_likelihood_)


def test_a_step_of_em_is_exits_over_time(paths, model, x64):
    start = model.parameters_._replace(weights=np.array([0.3, 0.7]))
    joint = plain_joint(paths, start)
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True)) * paths.weights[:, None]
    exits, times, _ = (np.tensordot(posterior.T, own, 1) for own in plain_sums(paths, start.shapes.starts))
    new = cf.kernels.em_step(start, paths.pad(), "piecewise")
    seen = (times > 1) & (start.rates[..., None] > 0)
    assert_close((new.rates[..., None] * new.shapes.factors)[seen], exits[seen] / times[seen], 1e-6)


def test_samples_follow_the_fitted_law(model):
    sampled, labels = model.sample(1500, random_state=0, return_labels=True)
    exits, times, _ = (own.sum(axis=0) for own in plain_sums(sampled[labels == 0], model.shapes_.starts))
    expected = times * model.rates_[0, :, None] * model.shapes_.factors[0]
    assert exits.sum() > 5000
    assert (np.abs(exits - expected) <= 4 * np.sqrt(expected) + 1).all()
    assert_close(times.sum(axis=1)[:3] / exits.sum(axis=1)[:3], model.mean_sojourns_[0, :3], 0.1)


@pytest.mark.slow
def test_streams_repeats_solvers_and_precisions_agree(paths, model):
    repeated = paths[np.repeat(np.arange(len(paths)), paths.weights.astype(int))].to_events()
    repeated["id"] = (repeated["time"] == 0).cumsum()
    others = {
        "stream": fit([paths[:200], paths[200:]]),
        "repeats": fit(cf.Trajectories.from_events(repeated[["id", "time", "state"]])),
        "gradient": fit(paths, solver="gradient"),
        "float32": fit(paths, compute=cf.Compute("float32"), tol=1e-6),
    }
    for name, other in others.items():
        assert_close(other.log_likelihood_, model.log_likelihood_, 1e-5)
        assert_close(other.predict_proba(paths), model.predict_proba(paths), 1e-2 if name == "float32" else 2e-3)


def test_a_mean_that_rests_on_no_exit_is_named(paths):
    with pytest.warns(cf.DataWarning, match="do not determine the mean sojourn in state 'a' of cluster 1, because"):
        model = cf.MarkovMixture(2, "piecewise", 4, random_state=0).fit(paths)
    assert (model.mean_sojourns_[:, :3] > 10).tolist() == [[False] * 3, [True, False, False]]


@pytest.mark.slow
def test_the_errors_of_one_cluster_are_those_of_counts(paths):
    model = fit(paths, 1, tol=1e-15, errors="model")
    exits, times, _ = (np.tensordot(paths.weights, own, 1) for own in plain_sums(paths, model.shapes_.starts))
    seen = exits > 0
    assert_close((model.rates_[0, :, None] * model.shapes_.factors[0])[seen], exits[seen] / times[seen], 1e-7)
    errors = model.standard_errors(paths)
    jumps = plain_sums(paths, model.shapes_.starts)[2][:, 0].T @ paths.weights
    shares = jumps / jumps.sum()
    assert_close(errors.transition_matrices[0, 0], np.sqrt(shares * (1 - shares) / jumps.sum()), 1e-5)
    resampled = [fit(model.sample(1000, 4.0, seed), 1).rates_[0, :3] for seed in range(40)]
    np.testing.assert_allclose(errors.rates[0, :3], np.std(resampled, axis=0), rtol=0.35)


@pytest.mark.slow
def test_membership_is_recovered():
    paths, labels = findings.bimodal_clusters(rng := np.random.default_rng(0))
    # With normal covariates of equal spread, the log odds are linear, and the slope is the distance of the means.
    model = fit(paths.with_covariates({"x": rng.normal(labels)}), membership="x")
    estimate, error = model.membership_effects_.loc[1, "x"]
    assert abs(abs(estimate) - 1) < 3 * error < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("draw", "least"), [(findings.weibull_clusters, 0.85), (findings.bimodal_clusters, 0.95)])
@pytest.mark.filterwarnings("ignore:The data do not determine the mean sojourn")
def test_clusters_of_other_shapes_are_recovered(draw, least):
    assert min(findings.recovery(draw, "piecewise", 2)) > least


@pytest.mark.slow
def test_the_letters_clusters_are_found():
    def draw(rng):
        return cf.simulate.discharge_letters(100_000, rng, return_labels=True)

    assert min(findings.recovery(draw, "piecewise", 2, 4)) > 0.85


@pytest.mark.slow
def test_its_pictures_show_the_law(paths, model):
    assert all(len(ax.lines) for ax in np.ravel(cf.plot.sojourns(model, paths)) if ax.patches)
    assert len(np.ravel(cf.plot.cluster_graphs(model))) == 2


@pytest.mark.slow
def test_a_wrong_law_makes_clusters_and_auto_does_not():
    paths = cf.simulate.markov_mixture(
        600, [1], findings.MOVING, [[0.5, 0.7, 0.4]], 12, sojourn="weibull", shapes=0.6, random_state=0
    )
    with pytest.warns(cf.DataWarning, match="Leave out sojourn=") as caught:
        cf.MarkovMixture([1, 2], "exponential", n_init=3, random_state=0).fit(paths)
    assert str(caught[-1].message).startswith("BIC takes 2 clusters, the most")
    model = cf.MarkovMixture([1, 2], n_init=3, random_state=0).fit(paths)
    assert (model.n_clusters_, model.sojourn_) == (1, "weibull")


@pytest.mark.slow
def test_a_cohort_larger_than_the_sample_gets_the_piecewise_law_and_its_fit():
    letters = cf.simulate.discharge_letters(20_000)
    chosen, named = (cf.MarkovMixture(2, law, 2, random_state=0).fit(letters) for law in ("auto", "piecewise"))
    assert chosen.sojourn_ == "piecewise"
    assert chosen.log_likelihood_ == named.log_likelihood_


def test_clusters_with_exponential_sojourns_keep_that_law():
    paths = two_chains(3000, end=4.0)
    chosen, named = (cf.MarkovMixture(2, law, 3, random_state=0).fit(paths) for law in ("auto", "exponential"))
    assert chosen.sojourn_ == "exponential"
    assert chosen.log_likelihood_ == named.log_likelihood_


def test_a_law_that_plainly_misses_is_named():
    paths, _ = findings.bimodal_clusters(np.random.default_rng(0), 200)
    with pytest.warns(cf.DataWarning, match="The exponential law misses the sojourns in .* Leave out sojourn="):
        cf.MarkovMixture(1, "exponential").fit(paths)


def test_tied_lengths_leave_no_empty_bin():
    lengths = np.resize([1.01, 1.01, 1.01, 2.37, 7.7], 600)
    table = {"id": np.arange(600).repeat(2), "time": np.outer(lengths, [0, 1]).ravel(), "state": ["a", "b"] * 600}
    paths = cf.Trajectories.from_events(table)
    starts = fit(paths, 1, observation="exact").shapes_.starts
    assert plain_sums(paths, starts)[0].sum(axis=0)[0, np.isfinite(starts[0])].tolist() == [360, 120, 120]
