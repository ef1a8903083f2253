import pytest
from support import assert_close, paths_of, reference, text_of

import cfda_jax as cf

PATHS = "0 a, 1 dead; 0 a, 2 b, 3 b; 2 b, 9 a; 7 a, 8 b"


def test_one_window_and_nobody_is_dropped():
    paths = paths_of(PATHS).censor(4, absorbing="dead")
    assert text_of(paths) == "0 a, 1 dead, 4 dead; 0 a, 2 b, 3 b; 2 b, 4 b; 0 -"
    assert paths.observed.tolist() == [1, 0.75, 0.5, 0]
    assert (set(paths.starts), set(paths.ends)) == ({0}, {4})
    assert cf.describe.state_at(paths, 3.5).isna().tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    "edit",
    [
        lambda paths: paths.normalize_time(),
        lambda paths: paths.warp_time(lambda time: 2 * time + 1),
        lambda paths: paths.recode({"a": "b"}).merge_repeats(),
        lambda paths: paths.cut(4),
        lambda paths: paths.select([0, 1, 2, 3]),
        lambda paths: cf.Trajectories.combine({"x": paths, "y": paths}),
    ],
)
def test_edits_keep_what_is_unknown(edit):
    assert_close(edit(paths_of(PATHS).censor(4, absorbing="dead")).observed, [1, 0.75, 0.5, 0])


def test_a_gap_is_unknown_or_empty():
    paths = cf.Trajectories.from_spells({"id": [1, 1], "start": [0, 3], "end": [1, 4], "state": ["a", "b"]})
    assert (paths.censor(8).observed[0], paths.censor(8, gaps="empty").observed[0]) == (0.25, 0.5)
    assert (cf.describe.jump_counts(paths.censor(8)).sum(), cf.describe.jump_counts(paths).sum()) == (0, 1)
    assert text_of(paths.censor(8, gaps="empty").fill_gaps("x")) == "0 a, 1 x, 3 b, 4 b"


def test_bad_absorbing_states():
    with pytest.raises(cf.DataError, match=r"'b' is said to be absorbing, but is left at time 9 \(id 2"):
        paths_of(PATHS).censor(4, absorbing=["b"])
    with pytest.raises(cf.DataError, match="'ded', which is no state"):
        paths_of(PATHS).censor(4, absorbing=["ded"])


def test_cut_refuses_to_prolong_states_that_others_leave():
    paths = paths_of("0 a, 1 dead; 0 a, 2 b, 3 a")
    assert text_of(paths.cut(3)) == "0 a, 1 dead, 3 dead; 0 a, 2 b, 3 a"
    with pytest.raises(cf.DataError, match=r"1 of 2 paths .*'a'.*censor\(4\).*prolong=\"all\""):
        paths.cut(4)
    assert text_of(paths.cut(4, prolong="all")) == "0 a, 1 dead, 4 dead; 0 a, 2 b, 3 a, 4 a"
    with pytest.raises(cf.DataError, match="would fill the unknown time"):
        paths.censor(4).cut(4, prolong="all")


def test_markov_models_count_only_what_was_seen():
    spells = {"id": [1, 1, 1, 2, 2], "start": [0, 3, 4, 1, 2], "end": [1, 4, 5, 2, 9], "state": list("ababa")}
    paths = cf.Trajectories.from_spells(spells).censor(6)
    chain = cf.MarkovChain().fit(paths)
    assert (chain.rates_.tolist(), chain.initial_.tolist(), chain.log_likelihood_) == ([0, 1], [1, 0], -2)
    assert cf.MarkovMixture(1).fit(paths).log_likelihood_ == pytest.approx(-2)
    with pytest.raises(cf.DataError, match="when each stay began"):
        cf.MarkovMixture(1, "gamma").fit(paths)


def test_milestones():
    table = {"ill": [2, None, 3], "end": [5, 4, 3], "died": [1, 0, 1]}
    with pytest.warns(cf.DataWarning, match="1 milestones have the same time"):
        paths = cf.Trajectories.from_milestones(table, {"ill": "ill", "dead": ("end", "died")}, "well")
    assert text_of(paths) == "0 well, 2 ill, 5 dead; 0 well, 4 well; 0 well, 3 ill, 3 dead"
    with pytest.raises(cf.DataError, match="neither 0 nor 1: 2 in row 0"):
        cf.Trajectories.from_milestones(table | {"died": [2, 1, 1]}, {"dead": ("end", "died")}, "well")


def test_survivals_rows():
    table = {
        "id": [1, 1, 1, 2],
        "start": [0, 2, 4, 0],
        "end": [2, 3, 6, 1],
        "event": ["ill", "censor", "dead", "censor"],
    }
    paths = cf.Trajectories.from_transitions(table, to="event", initial="well")
    assert text_of(paths) == "0 well, 2 ill, 3 ill, 3 -, 4 ill, 6 dead; 0 well, 1 well"


@pytest.mark.parametrize(
    ("name", "options", "jumps"),
    [
        ("prothr", {"start": "Tstart", "end": "Tstop", "to": "to", "status": "status"}, 274 + 104 + 314 + 188),
        ("heart", {"state": "transplant", "to": "dead", "status": "event"}, 69 + 75),
        ("heart", {"initial": "alive", "to": "event"}, 75),
    ],
)
def test_real_rows_are_read_and_scanned_in_one_call(name, options, jumps):
    paths = cf.read(reference(f"data/{name}.csv"), **options)
    assert cf.describe.jump_counts(paths).sum() == jumps
    parts = list(cf.scan(reference(f"data/{name}.csv"), batch_size=70, **options))
    assert ("; ".join(map(text_of, parts)), parts[0].states) == (text_of(paths), paths.states)
