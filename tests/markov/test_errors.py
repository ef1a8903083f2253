"""The sandwich by individual, the meaning of weights, and the unit of the errors."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import sandwich as study

RNG = np.random.default_rng(0)
TABLE = study.paced(RNG.lognormal(-1, 0.6, 150), RNG).assign(x=lambda table: table["id"] % 2)
PATHS = cf.Trajectories.from_events(TABLE, covariates=["x"])
CHAINS = {"plain": {}, "formula": {"formula": "x"}}


def weighted(weights):
    return cf.Trajectories.from_events(TABLE.assign(w=weights[TABLE["id"]]), covariates=["x"], weight="w")


def results(data, **options):
    model = cf.MarkovChain(**options).fit(data)
    return model.generator_errors_, *model.standard_errors(), model.expected_time(3), model.log_likelihood_


def test_the_errors_of_rates_are_those_of_a_ratio_of_sums():
    weights = RNG.uniform(1, 5, 150)
    following = TABLE.groupby("id").shift(-1)
    stays = pd.DataFrame({"time": following["time"] - TABLE["time"], "exits": following["state"] == 1 - TABLE["state"]})
    sums = stays.groupby([TABLE["id"], TABLE["state"]]).sum().unstack(fill_value=0).mul(weights, axis=0)
    rates = sums["exits"].sum() / sums["time"].sum()
    expected = np.sqrt(np.square(sums["exits"] - rates * sums["time"]).sum()) / sums["time"].sum()
    paths = weighted(weights)
    for data in paths, [paths[:40], paths[40:]]:
        for allowed in None, [(0, 1), (1, 0)]:
            model = cf.MarkovChain(allowed=allowed).fit(data)
            assert model.errors_ == "robust"
            assert_close(model.standard_errors().rates, expected, 1e-6)
    assert_close(cf.MarkovMixture(1, "exponential").fit(paths).standard_errors(paths).rates[0], expected, 1e-6)


@pytest.mark.parametrize(
    "design", [*study.DESIGNS[:2], *(pytest.param(name, marks=pytest.mark.slow) for name in study.DESIGNS[2:])]
)
def test_intervals_cover_although_paces_differ(design):
    robust, of_model = (study.standardised_errors(design, errors, 25, 100) for errors in ("robust", "model"))
    assert 0.75 < robust.std() < 1.3
    assert of_model.std() > 1.15 * robust.std()


@pytest.mark.parametrize("errors", ["robust", "model"])
@pytest.mark.parametrize("name", CHAINS)
def test_the_scale_of_weights_changes_nothing_and_frequencies_are_repeats(name, errors):
    counts, options = 1 + np.arange(150) % 3, CHAINS[name] | {"errors": errors}
    repeated = PATHS[np.arange(150).repeat(counts)]
    for one, other in (
        (weighted(counts), weighted(counts / 1000)),
        (weighted(counts).with_design("frequency"), repeated),
    ):
        for first, second in zip(results(one, **options), results(other, **options), strict=True):
            assert_close(first, second, 1e-6)


@pytest.mark.parametrize("name", CHAINS)
def test_a_cohort_of_under_30_has_the_errors_of_the_model(name):
    assert [cf.MarkovChain(**CHAINS[name]).fit(PATHS[:n]).errors_ for n in (29, 30)] == ["model", "robust"]
    assert_close(results(PATHS[:29], **CHAINS[name])[0], results(PATHS[:29], errors="model", **CHAINS[name])[0])


def test_a_level_of_one_individual_is_not_known_exactly():
    paths = PATHS.with_covariates({"x": np.arange(150) == 7})
    robust, of_model = (cf.MarkovChain(formula="x", errors=kind).fit(paths).effects_ for kind in ("robust", "model"))
    assert (robust["standard_error"] > 0.99 * of_model["standard_error"]).all()


def test_the_subject_is_the_unit_of_a_term_that_is_constant_within_it():
    paths = study.cohort("subjects", 60, np.random.default_rng(0))
    inferred = cf.MarkovChain(formula="coin").fit(paths)
    named, independent = (
        cf.MarkovChain(formula="coin").fit(paths.with_design(unit=unit)) for unit in ("subject", False)
    )
    assert (inferred.unit_, named.unit_, independent.unit_) == ("subject", "subject", None)
    assert_close(inferred.effects_, named.effects_)
    assert_close(inferred.log_likelihood_, independent.log_likelihood_)
    assert (inferred.effects_["standard_error"] > 1.4 * independent.effects_["standard_error"]).all()


def test_a_mixture_takes_that_unit_too():
    paths = study.cohort("subjects", 60, np.random.default_rng(0))
    inferred, named = (
        cf.MarkovMixture(2, "exponential", 2, random_state=0, membership="coin").fit(cohort)
        for cohort in (paths, paths.with_design(unit="subject"))
    )
    assert inferred.unit_ == "subject"
    assert_close(inferred.membership_effects_, named.membership_effects_, 1e-6)
    assert_close(inferred.standard_errors(paths).rates, named.standard_errors(paths.with_design(unit="subject")).rates)
