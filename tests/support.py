"""Reference data, small cohorts, and slow, plain versions of the mathematics."""

import json
import os
import re
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special, stats

import cfda_jax as cf

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("CFDA_JAX_REFERENCE", ROOT.parent / "shared" / "reference"))
STATES = ("a", "b", "c", "d")


def reference(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"the reference file {name} is absent; set CFDA_JAX_REFERENCE to its folder")
    return REFERENCE / name


def answers(name):
    return json.loads(reference(f"answers/{name}.json").read_text())


def events(n=60, seed=0, end=6.0, most=6, weighted=False):
    """A table of paths on [0, end] in four states, with up to `most` inner records, some of which repeat a state."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        times, weight = [0, *np.sort(rng.uniform(0, end, rng.integers(most + 1))), end], rng.uniform(0.2, 3)
        rows += [(person, time, rng.choice(STATES), weight) for time in times]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "w"])
    return table if weighted else table.drop(columns="w")


def cohort(n=60, seed=0, end=6.0, most=6, weighted=False):
    table = events(n, seed, end, most, weighted)
    return cf.Trajectories.from_events(table, weight="w" if weighted else None, states=STATES)


def awkward_cohort(seed, n=50):
    """On [0, 6], with ties, jumps on knots, gaps in no state, weights of 0, paths of one record and one long path."""
    rng, rows = np.random.default_rng(seed), []
    for person in range(n):
        count = 40 if person == 1 else rng.integers(6)
        times = np.sort(rng.integers(13, size=count) / 2 if person % 2 else rng.uniform(0, 6, count))
        weight = rng.uniform(0.2, 3) * (person % 7 > 0)
        rows += [(person, time, rng.choice([*STATES, None]), weight) for time in times]
        rows.insert(len(rows) - count, (person, 0.0, rng.choice(STATES), weight))
    table = pd.DataFrame(rows, columns=["id", "time", "state", "w"])
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        paths = cf.Trajectories.from_events(table, weight="w", states=STATES)
    return paths.cut(6, prolong="all").censor(6, gaps="empty")


def paths_of(text, **options):
    """From "0 a, 2 b; 0 b, 3 b": records between commas, and individuals between semicolons."""
    records = [(i, *record.split()) for i, path in enumerate(text.split(";")) for record in path.split(",")]
    table = pd.DataFrame(records, columns=["id", "time", "state"]).astype({"time": float})
    return cf.Trajectories.from_events(table, **options)


def text_of(paths):
    table = paths.to_events().astype({"state": object})
    records = pd.Series(
        [f"{t:g} {'-' if pd.isna(s) else s}" for t, s in zip(table["time"], table["state"], strict=True)]
    )
    return "; ".join(records.groupby(table.iloc[:, 0], sort=False).agg(", ".join))


def plain_basis(basis, start, end):
    """The functions and their breaks, from SciPy and closed forms."""
    length = end - start
    if isinstance(basis, cf.Fourier | cf.Polynomial):
        j, breaks = np.arange(basis.n_basis), np.linspace(start, end, 9)

        def values(t):
            u = (t[:, None] - start) / length
            if isinstance(basis, cf.Polynomial):
                return special.eval_sh_legendre(j, u) * np.sqrt((2 * j + 1) / length)
            angle = 2 * np.pi * ((j + 1) // 2) * u
            return np.where(j == 0, 1, np.sqrt(2) * np.where(j % 2, np.sin(angle), np.cos(angle))) / np.sqrt(length)

        return values, breaks
    if isinstance(basis, cf.Step):
        order, breaks = (
            1,
            np.linspace(start, end, basis.cells + 1) if np.isscalar(basis.cells) else np.array(basis.cells),
        )
    elif isinstance(basis.knots, str):
        order, breaks = basis.order, np.linspace(start, end, basis.n_basis - basis.order + 2)
    else:
        order, breaks = basis.order, np.array([start, *basis.knots, end])
    knots = np.pad(breaks.astype(float), order - 1, mode="edge")
    return lambda t: interpolate.BSpline.design_matrix(t, knots, order - 1).toarray(), breaks


def plain_integrals(paths, basis):
    """V (path, state, basis) and U (path, state, basis, basis), by Gauss-Legendre quadrature on each sojourn."""
    values, breaks = plain_basis(basis, paths.starts.min(), paths.ends.max())
    nodes, weights = np.polynomial.legendre.leggauss(20)
    size = values(breaks[:1].astype(float)).shape[1]
    V, U = np.zeros((len(paths), len(paths.states), size)), np.zeros((len(paths), len(paths.states), size, size))
    for spell in paths.to_spells().dropna().itertuples():
        place = paths.ids.get_loc(spell.id), paths.states.index(spell.state)
        for low, high in pairwise([spell.start, *breaks[(breaks > spell.start) & (breaks < spell.end)], spell.end]):
            phi, w = values(low + (high - low) * (nodes + 1) / 2), weights * (high - low) / 2
            V[place] += w @ phi
            U[place] += (phi.T * w) @ phi
    return V, U


def plain_eigenvalues(V, U, weights):
    G = np.cov(V.reshape(len(V), -1).T, aweights=weights, ddof=0)
    return linalg.eigvalsh(G, linalg.block_diag(*np.average(U, axis=0, weights=weights)))[::-1]


def plain_log_densities(paths, weights, matrices, rates, shapes=None, sojourn="exponential"):
    """log(weight x density) of each path in each cluster, one sojourn at a time."""
    family = {"weibull": stats.weibull_min, "lognormal": stats.lognorm}.get(sojourn, stats.gamma)
    shapes, result = np.ones_like(rates) if shapes is None else shapes, []
    for _, path in paths.to_events().groupby("id", sort=False):
        times, codes = path["time"].to_numpy(), path["state"].cat.codes.to_numpy()
        total, since = np.log(weights), times[0]
        for time, before, after in zip(times[1:], codes, codes[1:], strict=False):
            if after != before:
                law = family.logpdf(time - since, shapes[:, before], scale=1 / rates[:, before])
                total, since = total + law + np.log(matrices[:, before, after]), time
        if rates[0, codes[-1]] > 0:
            total = total + family.logsf(times[-1] - since, shapes[:, codes[-1]], scale=1 / rates[:, codes[-1]])
        result.append(total)
    return np.array(result)


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest entry, with NaN in the same places."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.nanmax(np.abs(expected)))


def signed_like(actual, expected):
    """Each column with the sign that it has in `expected`."""
    actual = np.asarray(actual)
    return actual * np.sign(np.nansum(actual * np.asarray(expected), axis=0))


TWO_CHAINS = {
    "weights": [0.65, 0.35],
    "transition_matrices": [
        [[0, 0.7, 0.2, 0.1], [0.3, 0, 0.6, 0.1], [0.6, 0.3, 0, 0.1], [0, 0, 0, 0]],
        [[0, 0.2, 0.6, 0.2], [0.7, 0, 0.1, 0.2], [0.2, 0.6, 0, 0.2], [0, 0, 0, 0]],
    ],
    "rates": [[1, 2, 1, 0], [4, 0.5, 3, 0]],
}


def two_chains(n, seed=0, **options):
    return cf.simulate.markov_mixture(n, **TWO_CHAINS, states=STATES, random_state=seed, **options)


def offered(read, path, **options):
    """The results of the calls that a refusal prints, in their order."""
    with pytest.raises(cf.DataError) as refusal:
        read(path, **options)
    calls = re.findall(r"cf\.(?:read|scan)\(.*\)", str(refusal.value))
    assert calls, str(refusal.value)
    return [eval(call) for call in calls]
