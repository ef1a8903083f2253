"""Changes of state inside gaps count."""

from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import censoring as study

UNSEEN = -1
WAVES = np.arange(9)


def panel(n, seed=0, missing=0.3):
    """A wide table of three states, in which everyone is seen at the first wave."""
    rng = np.random.default_rng(seed)
    moves = rng.integers(3, size=(n, len(WAVES))) * (rng.random((n, len(WAVES))) < 0.4)
    return np.where((rng.random(moves.shape) < missing) & (WAVES > 0), UNSEEN, moves.cumsum(axis=1) % 3)


def cohort_of(cells, weights=1.0, **covariates):
    table = pd.DataFrame(cells).astype(object).mask(cells == UNSEEN).assign(w=weights, **covariates)
    paths = cf.Trajectories.from_wide(table, states=[0, 1, 2], weight="w", covariates=list(covariates) or None)
    return paths.censor(WAVES[-1])


def plain_estimate(cells, weights):
    """Spread each change over its gap, and then twice take the expected flows by the forward and backward products."""
    chain = None
    for _ in range(3):
        flows = np.zeros((len(WAVES) - 1, 3, 3))
        for row, weight in zip(cells, weights, strict=True):
            seen = np.flatnonzero(row != UNSEEN)
            for first, last in pairwise(seen):
                flows[first:last] += weight * flows_between(row[first], row[last], first, last, chain)
        chain = flows / flows.sum(axis=2, keepdims=True)
    laws = [np.bincount(cells[:, 0], weights, 3) / weights.sum()]
    for matrix in chain:
        laws.append(laws[-1] @ matrix)
    return np.array(laws)


def flows_between(before, after, first, last, chain):
    flows, unit = np.zeros((last - first, 3, 3)), np.eye(3)
    if chain is None:
        for jump in range(len(flows)):
            states = np.where(np.arange(len(flows) + 1) > jump, after, before)
            flows[np.arange(len(flows)), states[:-1], states[1:]] += 1 / len(flows)
        return flows
    for step in range(first, last):
        forward = np.linalg.multi_dot([unit[before], unit, *chain[first:step]])
        backward = np.linalg.multi_dot([*chain[step + 1 : last], unit, unit[after]])
        flows[step - first] = forward[:, None] * chain[step] * backward
    return flows / flows.sum(axis=(1, 2), keepdims=True)


def test_the_estimate_and_its_errors_are_those_of_plain_em():
    cells = panel(50)
    cells[:3] = np.arange(3)[:, None]
    weights = np.random.default_rng(1).uniform(0.5, 2, len(cells))
    model, expected = cf.AalenJohansen().fit(cohort_of(cells, weights)), plain_estimate(cells, weights)
    assert_close(model.probabilities(WAVES), expected, 1e-9)
    moved = np.array([plain_estimate(cells, weights * (1 + 1e-7 * one)) for one in np.eye(len(cells))])
    influences = (moved - expected) / 1e-7
    assert_close(model.standard_errors(WAVES), np.sqrt((influences**2).sum(axis=0)), 1e-5)
    on_times = influences[:, :-1].sum(axis=1)
    assert_close(model.expected_time()["standard_error"], np.sqrt((on_times**2).sum(axis=0)), 1e-5)


@pytest.mark.parametrize("losses", ["independent", "state"])
def test_where_everyone_is_seen_the_estimate_is_their_share(losses):
    cells = panel(50, missing=0)
    shares = np.eye(3)[cells].mean(axis=0)
    cells[:, [2, 5, 6]] = UNSEEN
    cells[::2, 3] = UNSEEN
    model, seen = cf.AalenJohansen(losses).fit(cohort_of(cells)), [0, 1, 4, 7, 8]
    assert_close(model.probabilities(seen), shares[seen])
    assert_close(model.standard_errors(seen), np.sqrt(shares * (1 - shares) / len(cells))[seen])
    assert model.at_risk([2]).to_numpy().sum() == 0


def test_a_change_is_spread_over_the_waves_that_nobody_answered():
    cells = np.where(np.arange(40)[:, None] < 30, WAVES > 3, 0)
    cells[:, 3:5] = UNSEEN
    assert_close(cf.describe.state_probabilities(cohort_of(cells), [2, 3, 4, 5])[1], [0, 0.25, 0.5, 0.75])


def test_long_gaps_in_continuous_time_catch_up_with_what_is_seen():
    rng = np.random.default_rng(0)
    whole = study.whole_cohort(3000, True, rng)
    starts = rng.uniform(1, 6, len(whole))
    paths = study.censored(study.seen_during(whole, (0, starts), (starts + rng.uniform(0, 5, len(whole)), study.END)))
    times = [0.75, 11.25]
    assert_close(cf.describe.state_probabilities(paths, times), cf.describe.state_probabilities(whole, times), 1e-9)
    np.testing.assert_allclose(
        cf.describe.state_probabilities(paths, [3, 6]), cf.describe.state_probabilities(whole, [3, 6]), atol=0.02
    )


@pytest.mark.slow
def test_weights_for_losses_keep_those_in_gaps_at_risk():
    rng = np.random.default_rng(0)
    whole = study.whole_cohort(60_000, False, rng)
    paths = study.censored(study.with_gaps_at_jumps(study.hidden(whole, "by state", rng), rng))
    np.testing.assert_allclose(
        cf.describe.state_probabilities(paths, [6, 11]), cf.describe.state_probabilities(whole, [6, 11]), atol=0.01
    )


@pytest.mark.slow
def test_a_stream_and_the_kernel_give_the_same(x64):
    paths = cohort_of(panel(50))
    whole, streamed = (cf.AalenJohansen().fit(data) for data in (paths, [paths[:20], paths[20:]]))
    assert_close(streamed.probabilities(WAVES), whole.probabilities(WAVES))
    assert_close(streamed.standard_errors(WAVES), whole.standard_errors(WAVES))

    packed = paths.pack()
    slopes = jax.grad(lambda weights: cf.kernels.state_probabilities(packed.with_weights(weights), 3, 4.0)[0, 1])
    assert np.linalg.norm(slopes(packed.weights)) == pytest.approx(whole.standard_errors(4)[1].item())


@pytest.mark.slow
def test_frequencies_are_repeats():
    cells = panel(50)
    counts = np.random.default_rng(1).integers(1, 4, len(cells))
    cohorts = cohort_of(cells, counts).with_design("frequency"), cohort_of(cells.repeat(counts, axis=0))
    weighted, repeated = (cf.AalenJohansen("state").fit(paths) for paths in cohorts)
    for result in ("probabilities", "standard_errors", "at_risk"):
        assert_close(getattr(weighted, result)(WAVES), getattr(repeated, result)(WAVES), 1e-9)


@pytest.mark.slow
def test_the_errors_allow_for_the_strata():
    cells, site = panel(400, missing=0), np.arange(400) % 2
    cells[site == 1] = cells[site == 1].clip(1)
    shares = np.eye(3)[cells[:, 7]].mean(axis=0)
    cells[(site == 1) & (np.arange(400) % 10 > 1), 2:5] = UNSEEN
    model = cf.AalenJohansen().fit(cohort_of(cells, site=site).censor(8, depends_on="site"))
    assert len(model.loss_strata_) == 2
    assert_close(model.probabilities(7), [shares])
    assert_close(model.standard_errors(7), [np.sqrt(shares * (1 - shares) / 400)])


def test_a_long_gap_that_hides_everyone_is_named():
    cells = panel(50, missing=0)
    cells[:, 2:7] = UNSEEN
    with pytest.warns(cf.DataWarning, match="seen between times 2 and 7"):
        cf.AalenJohansen().fit(cohort_of(cells))


@pytest.mark.slow
@pytest.mark.parametrize("design", ["gaps at the jumps", "skipped waves"])
def test_the_encoding_counts_the_changes(design):
    assert np.abs(study.bias(design, False, 1, 60_000)).max() < 0.01


@pytest.mark.slow
def test_a_regression_counts_the_changes_across_a_skipped_wave():
    rng, group = np.random.default_rng(0), np.arange(2000) % 2
    cells = (rng.geometric(0.1 + 0.2 * group)[:, None] <= WAVES).astype(int)
    difference = cells[group == 1, 6].mean() - cells[group == 0, 6].mean()
    cells[:, [2, 4]] = UNSEEN
    model = cf.StateRegression("group", cf.Step(8)).fit(cohort_of(cells, group=group))
    assert model.effect("group", [6.5])[1].item() == pytest.approx(difference)
