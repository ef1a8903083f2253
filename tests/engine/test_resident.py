"""`paths.to_device()`, and what decides the speed on a GPU: launches and transfers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from support import assert_close, awkward_cohort, cohort

import cfda_jax as cf

pytestmark = pytest.mark.filterwarnings("ignore:The eigenvalues of")


def letters(n):
    return cf.simulate.discharge_letters(n).warp_time(np.log1p).cut(18.5)


def results(paths):
    encoding = cf.OptimalEncoding(cf.BSpline(5), 3, 5, random_state=0).fit(paths)
    mfpca = cf.CategoricalMFPCA(cf.BSpline(5), 3, "variance").fit(paths)
    return (
        *(encoding.eigenvalues_, encoding.eigenvalue_errors_, encoding.transform(paths), encoding.influence(paths)),
        *(mfpca.explained_variance_ratio_, mfpca.mean([1, 2.5]), mfpca.outlyingness(paths)),
    )


@pytest.mark.parametrize("make", [lambda: cohort(300, weighted=True), lambda: letters(12_000)], ids=["busy", "letters"])
@pytest.mark.slow
def test_a_cohort_on_the_device_gives_the_same_results_each_time(make):
    paths = make()
    resident = paths.to_device()
    expected = results(paths)
    for _ in range(2):
        for found, wanted in zip(results(resident), expected, strict=True):
            assert_close(found, wanted, 1e-8)
    assert resident.to_events().equals(paths.to_events())


def test_edits_and_copies_are_plain_cohorts():
    paths = awkward_cohort(0)
    resident = paths.to_device()
    assert resident._records.on_device
    for plain in (paths, resident.cut(3), resident[:20], pickle.loads(pickle.dumps(resident))):
        assert not plain._records.on_device
    model = cf.CategoricalMFPCA(cf.Step(3), 2)
    assert_close(model.fit(resident.cut(3)).G_, model.fit(paths.cut(3)).G_)


@pytest.mark.parametrize("kind", [cf.OptimalEncoding, cf.CategoricalMFPCA])
def test_the_launches_and_transfers_of_a_warm_fit_do_not_grow(kind, launches, monkeypatch):
    device_put, put = jax.device_put, []

    def counted(tree, *arguments, **options):
        put.extend(np.size(leaf) for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))
        return device_put(tree, *arguments, **options)

    def traffic(paths):
        model = kind(cf.BSpline(6), 3)
        model.fit(paths)
        launches.clear()
        put.clear()
        model.fit(paths)
        return len(launches), sum(put) + sum(own.sent for own in launches), sum(own.given for own in launches)

    monkeypatch.setattr(jax, "device_put", counted)
    # Two workers, whatever the machine.
    monkeypatch.setattr("cfda_jax.engine.runner.MAX_CPU_WORKERS", 2)
    small, large = letters(20_000), letters(200_000)
    on_device = traffic(large.to_device())
    assert on_device == traffic(small.to_device())
    assert on_device[0] <= 8
    assert traffic(large)[1] > on_device[1] + len(large)


def test_a_cohort_that_does_not_fit_is_refused_with_advice(monkeypatch):
    def full(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")

    monkeypatch.setattr(jax, "device_put", full)
    with pytest.raises(cf.DataError, match=r"60 paths.*do not fit on device.*plainly.*chunks"):
        cohort().to_device()


def test_threads_may_fit_one_cohort_at_once():
    resident = cohort(300).to_device()

    def errors(seed):
        return cf.OptimalEncoding(cf.BSpline(5), 3, 50, random_state=seed).fit(resident).eigenvalue_errors_

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(errors, range(8))), list(map(errors, range(8))))
