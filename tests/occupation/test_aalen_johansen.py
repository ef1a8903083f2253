import numpy as np
import pandas as pd
import pytest
from support import answers, assert_close, paths_of, reference, two_chains

import cfda_jax as cf
from benchmarks.studies import censoring as study

MILESTONES = {"PCM": ("ptime", "pstat"), "Dead": ("futime", "death")}


def plain_probabilities(paths, weights, times):
    """The product over all jump times, from the table of spells."""
    spells = paths.to_spells().dropna()
    owner, code = paths.ids.get_indexer(spells["id"]), spells["state"].cat.codes.to_numpy()
    start, end, weight, size = spells["start"].to_numpy(), spells["end"].to_numpy(), weights[owner], len(paths.states)
    target = np.where((np.roll(owner, -1) == owner) & (np.roll(start, -1) == end), np.roll(code, -1), code)
    law = np.bincount(code, weight * (start == 0), size) / weight[start == 0].sum()
    laws, steps = [law], np.unique(end[target != code])
    for time in steps:
        counts, at_risk = np.eye(size) * 1e-300, (start < time) & (time <= end)
        np.add.at(counts, (code, np.where(end == time, target, code)), weight * at_risk)
        laws.append(laws[-1] @ (counts / counts.sum(axis=1, keepdims=True)))
    return np.array(laws)[np.searchsorted(steps, times, side="right")]


def test_mgus2_agrees_with_survival():
    expected = answers("mgus2")
    with pytest.warns(cf.DataWarning, match="9 milestones have the same time"):
        paths = cf.read(reference("data/mgus2.csv"), milestones=MILESTONES, initial="MGUS")
    model = cf.AalenJohansen("independent").fit(paths := paths.censor(240, absorbing="Dead"))
    assert_close(model.probabilities(expected["times"]), pd.DataFrame(expected["probabilities"]), 1e-9)
    assert_close(model.standard_errors(expected["times"]), pd.DataFrame(expected["standard_errors"]), 1e-8)
    assert_close(
        model.expected_time(), pd.DataFrame([expected["expected_time"], expected["expected_time_errors"]]).T, 1e-9
    )


@pytest.mark.filterwarnings("ignore:Under 10")
@pytest.mark.parametrize("design", ["follow-up", "late entry"])
def test_the_errors_are_the_derivatives_of_the_plain_estimate(design):
    rng, times = np.random.default_rng(0), [0, 2.5, 7, 12]
    seen = study.hidden(study.whole_cohort(40, True, rng), design, rng)
    weights = rng.uniform(0.5, 2, len(seen))
    table = seen.to_spells().assign(w=lambda own: weights[seen.ids.get_indexer(own["id"])])
    paths = cf.Trajectories.from_spells(table, weight="w").censor(12)
    model = cf.AalenJohansen().fit(paths)
    assert_close(model.probabilities(times), plain_probabilities(paths, weights, times))
    moves = [plain_probabilities(paths, weights * (1 + 1e-7 * own), times) for own in np.eye(len(paths))]
    influences = (moves - plain_probabilities(paths, weights, times)) / 1e-7
    assert_close(model.standard_errors(times), np.sqrt((influences**2).sum(axis=0)), 1e-5)


@pytest.mark.parametrize("n", [200, 20_000])
def test_whole_paths_give_the_plain_shares_and_binomial_errors(n):
    paths, times = two_chains(n, end=4.0), [0.5, 1, 3]
    model, shares = cf.AalenJohansen().fit(paths), cf.describe.state_probabilities(paths, times)
    assert_close(model.probabilities(times), shares)
    assert_close(model.standard_errors(times), np.sqrt(shares * (1 - shares) / n))
    spent = cf.describe.time_spent(paths)
    assert_close(model.expected_time()["time"], spent.mean(), 1e-5)
    np.testing.assert_allclose(model.expected_time()["standard_error"], spent.std(ddof=0) / n**0.5, rtol=0.02)


def test_overlapping_states_are_each_their_own_process(tcata):
    times = [3, 10, 17]
    assert_close(cf.AalenJohansen().fit(tcata).probabilities(times), cf.describe.state_probabilities(tcata, times))


def test_a_stream_gives_the_same():
    rng = np.random.default_rng(0)
    paths = study.censored(study.hidden(study.whole_cohort(600, True, rng), "follow-up", rng))
    whole, parts = (cf.AalenJohansen().fit(own) for own in (paths, [paths[:50], paths[50:]]))
    assert whole.losses_ == "independent"
    assert_close(parts.standard_errors([1, 9]), whole.standard_errors([1, 9]))
    with pytest.raises(cf.DataError, match="iterator"):
        cf.AalenJohansen().fit(iter([paths]))


def test_forecasts_use_what_was_seen_before_and_after():
    model = cf.AalenJohansen().fit(two_chains(300, end=4.0))
    spells = {"id": [1, 2, 2], "start": [0, 0, 3], "end": [1, 1, 4], "state": ["b", "b", "c"]}
    laws = model.forecast(cf.Trajectories.from_spells(spells).censor(4), [0.5, 2, 3.5])
    there, back = (model.transition_probabilities(*ends) for ends in ((1, 2), (2, 3)))
    assert_close(laws[0], [[0, 1, 0, 0], there.loc["b"], model.transition_probabilities(1, 3.5).loc["b"]], 1e-9)
    assert_close(
        laws[1], [[0, 1, 0, 0], there.loc["b"] * back["c"] / (there @ back.to_numpy()).iloc[1, 2], [0, 0, 1, 0]], 1e-9
    )


def test_thin_follow_up_is_named_with_its_time():
    paths = paths_of(";".join(f"0 a, {end} a" for end in range(1, 21)) + "; 0 a, 1 b, 2 a, 3 a")
    with pytest.warns(cf.DataWarning, match="Under 10 .* after time 11, and nobody after time 20"):
        cf.AalenJohansen().fit(paths.censor(30))
    with pytest.raises(cf.DataError, match=r"Nobody .* after time 20"):
        cf.OptimalEncoding().fit(paths.censor(30))
    with pytest.raises(cf.DataError, match="Nobody is observed at -1"):
        cf.AalenJohansen().fit(paths.censor(5, start=-1))


def test_losses_that_depend_on_the_state_are_made_up_for():
    rng = np.random.default_rng(0)
    whole = study.whole_cohort(60_000, False, rng)
    paths, truth = study.censored(study.hidden(whole, "by state", rng)), cf.describe.state_probabilities(whole, [6, 11])
    usual, weighted = (cf.AalenJohansen(losses).fit(paths) for losses in ("independent", "auto"))
    assert (usual.losses_, weighted.losses_) == ("independent", "state")
    assert (np.abs(weighted.probabilities([6, 11]) - truth) < 2 * weighted.standard_errors([6, 11])).all(axis=None)
    assert (np.abs(usual.probabilities([6, 11]) - truth) > 5 * usual.standard_errors([6, 11])).any(axis=None)
    np.testing.assert_allclose(weighted.standard_errors([6, 11]), usual.standard_errors([6, 11]), rtol=0.3)
    assert_close(cf.describe.state_probabilities(paths, [6, 11]), weighted.probabilities([6, 11]))
    uncensored = cf.Trajectories.from_spells(paths.to_spells())
    assert_close(cf.AalenJohansen().fit(uncensored).probabilities([6, 11]), weighted.probabilities([6, 11]))


def test_losses_from_one_state_alone_are_evident_but_one_from_a_rare_state_is_not():
    stayers = ["0 ill, 2 well, 3 ill, 4 well, 9 well"] * 40
    lost_when_ill = paths_of(";".join(stayers + ["0 ill, 2 well, 2.5 ill, 2.8 ill"] * 20 + ["0 well, 9 well"] * 200))
    assert cf.AalenJohansen().fit(lost_when_ill.censor(9)).losses_ == "state"
    rare = ["0 rare, 1 ill, 9 ill", "0 ill, 2 rare, 2.5 rare"]
    assert cf.AalenJohansen().fit(paths_of(";".join(stayers * 10 + rare)).censor(9)).losses_ == "independent"
