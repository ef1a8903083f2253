import numpy as np
import pytest
from support import assert_close, text_of

import cfda_jax as cf


def test_letters_come_near_the_published_figures():
    letters, labels = cf.simulate.discharge_letters(return_labels=True)
    assert len(letters) == 443_325
    assert "simulated" in letters.notes[0]
    np.testing.assert_allclose(np.bincount(labels), [37783, 23159, 358498, 23844], rtol=0.02)
    published = {(1, 2): 93042, (1, 8): 335306, (2, 3): 90453, (2, 4): 2849, (3, 4): 100452, (4, 5): 92351}
    published |= {(4, 6): 6629, (4, 8): 6694, (5, 6): 76523, (5, 8): 15353, (6, 7): 81180, (7, 8): 82398}
    counts = cf.describe.transition_counts(letters)
    np.testing.assert_allclose([counts.loc[pair] for pair in published], list(published.values()), rtol=0.04)
    deciles = [47, 57, 69, 90, 147, 383, 2643, 231211, 637633]
    np.testing.assert_allclose(np.quantile(letters.durations, np.arange(1, 10) / 10), deciles, rtol=0.3)


def test_letters_are_seeded():
    first, again, other = (text_of(cf.simulate.discharge_letters(20, *seed)) for seed in ((), (), (1,)))
    assert first == again != other


def test_a_two_state_chain_follows_its_closed_form():
    paths, times = cf.simulate.markov(40_000, [[0, 1], [1, 0]], [1, 3], end=2, random_state=0), np.linspace(0, 2, 5)
    assert_close(cf.describe.state_probabilities(paths, times)[1], (1 - np.exp(-4 * times)) / 4, 0.03)


@pytest.mark.parametrize(
    ("matrix", "end", "message"),
    [([[0, 1], [1, 0]], None, "never reach"), ([[0, 0.5], [1, 0]], 1, "Row 0"), ([[0, 1], [0.5, 0.5]], 1, "Row 1")],
)
def test_bad_chains(matrix, end, message):
    with pytest.raises(cf.DataError, match=message):
        cf.simulate.markov(5, matrix, [1, 1], end)
