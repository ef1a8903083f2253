"""Counts of the work that decides a fit's speed: programs, steps in a row, and paths that are packed."""

import sys
from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import follow_up
from cfda_jax.engine import buckets, compiling, runner
from cfda_jax.kernels.censoring.events import Events
from cfda_jax.markov.chain.intervals import between_records

pytestmark = pytest.mark.filterwarnings("ignore:The eigenvalues of", "ignore:Under 10 individuals")


def walks(n, n_states, end):
    return cf.simulate.markov(n, (1 - np.eye(n_states)) / (n_states - 1), 0.3, end, random_state=0)


def cut_short(n):
    return walks(n, 4, np.random.default_rng(0).uniform(3, 14, n)).censor(10)


def visits(n):
    seen = walks(n, 3, 6).to_wide(range(6)).stack().reset_index(name="state")
    seen.columns = ["id", "time", "state"]
    return cf.Trajectories.from_events(
        seen.assign(time=seen.time + np.random.default_rng(0).uniform(0, 0.2, len(seen)))
    )


@pytest.fixture
def steps(monkeypatch):
    """Those of all the package's loops, in programs that are compiled anew."""
    found = Counter()

    def counting(loop, place):
        def counted(*arguments, **options):
            if not (caller := sys._getframe(1).f_globals["__name__"]).startswith("cfda_jax"):
                return loop(*arguments, **options)

            def body(*values):
                jax.debug.callback(lambda: found.update([caller]))
                return arguments[place](*values)

            return loop(*arguments[:place], body, *arguments[place + 1 :], **options)

        return counted

    for name, place in {"scan": 0, "map": 0, "while_loop": 1, "fori_loop": 2}.items():
        monkeypatch.setattr(jax.lax, name, counting(getattr(jax.lax, name), place))
    jax.clear_caches()
    yield found
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("result", "most"),
    [
        (lambda: cf.OptimalEncoding(n_components=3).fit(walks(40_000, 40, 6)).eigenvalues_, 300),
        (lambda: cf.OptimalEncoding(n_components=3).fit(cut_short(40_000)).eigenvalues_, 150),
        (lambda: cf.AalenJohansen().fit(cut_short(40_000)).standard_errors([2, 9]), 150),
        (lambda: cf.MarkovChain(observation="visits").fit(visits(20_000)).rates_, 500),
    ],
    ids=["40 states", "censored", "Aalen-Johansen", "visits"],
)
def test_an_accelerator_takes_few_steps_in_a_row(result, most, request, monkeypatch):
    expected = result()
    steps = request.getfixturevalue("steps")
    monkeypatch.setattr(runner, "is_accelerator", lambda device: True)
    assert_close(result(), expected, 1e-8)
    jax.effects_barrier()
    assert 0 < steps.total() <= most, steps


@pytest.mark.slow
def test_an_accelerators_blocks_give_the_same_resamples_and_influence(monkeypatch):
    paths = cut_short(300)

    def results():
        model = cf.OptimalEncoding(cf.BSpline(5), 2, n_bootstrap=10, random_state=0).fit(paths)
        return model.eigenvalue_errors_, model.influence(paths)

    expected = results()
    monkeypatch.setattr(runner, "is_accelerator", lambda device: True)
    for result, on_cpu in zip(results(), expected, strict=True):
        assert_close(result, on_cpu, 1e-9)


def test_an_accelerators_blocks_give_the_same_errors(monkeypatch):
    def results():
        model = cf.AalenJohansen().fit(cut_short(120))
        return model.probabilities([2, 9]), model.standard_errors([2, 9]), model.expected_time()

    expected = results()
    monkeypatch.setattr(runner, "is_accelerator", lambda device: True)
    for found, wanted in zip(results(), expected, strict=True):
        assert_close(found, wanted, 1e-10)


@pytest.mark.slow
def test_forty_subgroups_compile_forty_programs_at_most(monkeypatch):
    monkeypatch.setattr(compiling, "_READY", set())
    paths = cut_short(5000)
    for size in np.geomspace(100, 5000, 40).astype(int):
        cf.AalenJohansen().fit(paths[:size])
    assert 0 < len(compiling._READY) <= 40


@pytest.mark.slow
def test_a_long_path_has_no_more_pairs_than_the_landmarks_allow(monkeypatch):
    rng = np.random.default_rng(0)
    events = cut_short(100).to_events()
    times = np.r_[0, np.sort(rng.uniform(0, 8, 600))]
    long = pd.DataFrame({"id": 1000, "time": times, "state": rng.choice(events.state.unique(), len(times))})
    paths = cf.Trajectories.from_events(pd.concat([events, long])).censor(10)
    slots, in_slots = [], Events.in_slots

    def G(compact):
        jax.clear_caches()
        monkeypatch.setattr(Events, "in_slots", compact)
        return cf.OptimalEncoding(cf.BSpline(5), 2).fit(paths).G_

    def recorded(events, most):
        slots.append((len(events.steps), len((found := in_slots(events, most)).steps)))
        return found

    assert_close(G(recorded), G(lambda events, most: events), 1e-11)
    assert max(slots) == (1026, 258)


MODELS = {
    "encoding": lambda paths: cf.OptimalEncoding(cf.BSpline(5), 2).fit_transform(paths),
    "mfpca": lambda paths: cf.CategoricalMFPCA(cf.BSpline(5), 2).fit(paths).eigenvalues_,
    "aalen-johansen": lambda paths: cf.AalenJohansen().fit(paths).expected_time(),
    "regression": lambda paths: cf.StateRegression("x", cf.BSpline(5), random_state=0).fit(paths).coefficients_,
    "chain": lambda paths: cf.MarkovChain().fit(paths).rates_,
    "mixture": lambda paths: cf.MarkovMixture(2, "exponential", 1, random_state=0).fit(paths).predict_proba(paths),
    "regressor": lambda paths: cf.EncodingRegressor(cf.BSpline(5)).fit(paths, "x").predict(paths),
    "classifier": lambda paths: cf.EncodingClassifier(cf.BSpline(5)).fit(paths, "late").predict_proba(paths),
}


@pytest.fixture(scope="module")
def letters():
    paths = cf.simulate.discharge_letters(60_000).warp_time(np.log1p)
    x = paths.durations + np.random.default_rng(0).normal(0, 3, len(paths))
    return paths.with_covariates({"x": x, "late": x > np.median(x)}).cut(18.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:The .* law misses the sojourns")
def test_a_model_packs_no_more_than_a_sample_of_a_cohort_on_the_device(name, letters, monkeypatch):
    resident, packed = letters.to_device(), []

    def pack(records, bucket, size):
        packed.append(len(bucket.rows))
        return buckets.pack(records, bucket, size)

    for module in ("chunks", "resident"):
        monkeypatch.setattr(f"cfda_jax.engine.{module}.pack", pack)
    expected = MODELS[name](letters)
    assert sum(packed) >= len(letters)
    packed.clear()
    assert_close(MODELS[name](resident), expected, 1e-6)
    assert sum(packed) < len(letters) / 2


@pytest.mark.slow
def test_strata_are_found_on_the_device_again(monkeypatch):
    paths = follow_up.censored(follow_up.cohort("arm", 2000, np.random.default_rng(0)), "treated")
    expected = cf.AalenJohansen().fit(paths)
    assert len(expected.loss_strata_) == 2
    resident = paths.to_device()
    first = cf.AalenJohansen().fit(resident)
    for module in ("chunks", "resident"):
        monkeypatch.setattr(f"cfda_jax.engine.{module}.pack", None)
    for model in (first, cf.AalenJohansen().fit(resident)):
        assert_close(model.expected_time(), expected.expected_time(), 1e-10)


def test_a_chain_finds_its_intervals_on_the_device_again(monkeypatch):
    paths = visits(300).with_covariates({"x": np.arange(300) % 2})
    model = cf.MarkovChain(formula="x", observation="visits")
    resident = paths.to_device()
    expected, errors = model.fit(resident).log_likelihood_, model.standard_errors()
    other = cf.MarkovChain(observation="visits")
    with monkeypatch.context() as patch:
        patch.setattr("cfda_jax.markov.chain.interval_rows.cut_into_intervals", None)
        assert model.fit(resident).log_likelihood_ == expected
    for again, first in zip(model.standard_errors(), errors, strict=True):
        assert_close(again, first)
    assert other.fit(resident).log_likelihood_ == other.fit(paths).log_likelihood_ < expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In these data")
def test_a_mixture_of_visits_finds_its_rows_on_the_device_again(monkeypatch):
    paths = visits(3000).with_covariates({"x": np.arange(3000) % 2})
    model = cf.MarkovMixture(2, n_init=1, random_state=0, observation="visits")
    resident, sizes = paths.to_device(), []
    expected = model.fit(resident).log_likelihood_

    def listed(records, at_visits):
        sizes.append(len(records))
        return between_records(records, at_visits)

    with monkeypatch.context() as patch:
        patch.setattr("cfda_jax.markov.chain.interval_rows.cut_into_intervals", None)
        patch.setattr("cfda_jax.markov.mixture.panels.between_records", listed)
        assert model.fit(resident).log_likelihood_ == expected
    assert max(sizes) < len(paths)
    model.set_params(membership="x")
    assert model.fit(resident).log_likelihood_ == model.fit(paths).log_likelihood_ != expected
