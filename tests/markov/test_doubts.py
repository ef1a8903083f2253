import numpy as np
import pytest
from support import paths_of

import cfda_jax as cf


@pytest.mark.parametrize("model", [cf.MarkovChain(), cf.MarkovMixture(1, n_init=1)])
def test_a_jump_that_the_fit_never_saw_is_named(model):
    model.fit(paths_of("0 a, 1 b, 3 a, 4 a; 0 b, 2 c, 3 b, 5 b"))
    with pytest.warns(cf.DataWarning, match=r"1 paths make a jump .* from 'a' to 'c' \(id 1\)"):
        assert np.isfinite(model.score(paths_of("0 a, 1 b, 2 b; 0 a, 1 c, 2 c")))


def test_an_infinite_passage_names_the_trap_and_the_chance_of_arriving():
    done = "; ".join(f"0 open, {2 + case / 51} done" for case in range(200))
    chain = cf.MarkovChain().fit(paths_of(f"{done}; 0 open, 1 parked, 2 parked"))
    with pytest.warns(cf.DataWarning, match=r"nobody gets there from 'parked'\. .* is 99.5% from 'open'"):
        assert chain.first_passage("done")["open"] == np.inf
    assert np.isfinite(chain.first_passage(["done", "parked"])).all()
