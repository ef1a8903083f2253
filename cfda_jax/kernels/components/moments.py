"""The moments and the scores of a `Padded` or a `Packed`, whether its paths are whole or have unknown time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Tensors, UnknownTime
from cfda_jax.kernels.censoring.gaps import tabulate_expected_reward
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.censoring.landmarks import choose_landmarks, landmark_count
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.arguments import check_paths_and_basis, unknown_time
from cfda_jax.kernels.components.censored import censored_sums
from cfda_jax.kernels.components.integrals import Features, integrals
from cfda_jax.kernels.components.packed_strata import Stratum, choose_clock, completed_flows, map_strata
from cfda_jax.kernels.components.scores import Projection, expected_scores, scores
from cfda_jax.kernels.components.strata import merge_strata
from cfda_jax.kernels.components.sums import SUMS, Moments, Sums, moments_from_sums
from cfda_jax.kernels.components.tables import TABLES, Clocks
from cfda_jax.kernels.folds import fold_over, map_over


def _censored_cohort_sums(data: Tensors, unknown: UnknownTime, features: Features) -> Sums:
    """Estimate the sums of whole paths within each stratum, and merge them."""
    n_landmarks = landmark_count(unknown.sizes)

    def stratum_sums(stratum: Stratum) -> Sums:
        landmarks = choose_landmarks(
            stratum.clock, features.breaks, stratum.losses, stratum.longest_closed, n_landmarks
        )
        clocks = Clocks(stratum.clock, landmarks)
        tables = fold_over(TABLES, stratum.data, clocks)
        return censored_sums(tables, clocks, features)

    clock = choose_clock(unknown, STEPS, features.n_basis)
    return merge_strata(map_strata(stratum_sums, data, unknown, clock))


def cohort_moments(data: Tensors, features: Features) -> Moments:
    """Compute the mean of V, G and F. With unknown time they are estimates of those of the whole paths."""
    unknown = unknown_time(data)
    if unknown is None:
        # A tile needs enough paths to outweigh the merging of its squares.
        sums = fold_over(SUMS, data, features, least_rows=features.size)
    else:
        sums = _censored_cohort_sums(data, unknown, features)
    return moments_from_sums(sums, features)


def _censored_cohort_scores(
    data: Tensors, unknown: UnknownTime, projection: Projection
) -> Float[Array, "path component"]:
    """Compute each path's expected scores under the chain of its stratum."""

    def scores_under_chain(stratum: Stratum) -> Float[Array, "path component"]:
        flows = completed_flows(stratum.data, stratum.clock)
        expected_reward = tabulate_expected_reward(
            flows, stratum.clock, projection, order=1, n_bridges=unknown.n_bridges
        )
        return map_over(expected_scores, data, expected_reward)[:, 0]

    # Shapes are fixed, so all paths are scored under each chain, and each then keeps the scores from its stratum.
    clock = choose_clock(unknown, STEPS, projection.features.n_basis)
    by_stratum = map_strata(scores_under_chain, data, unknown, clock)
    if unknown.strata is None:
        return by_stratum[0]
    n_paths = by_stratum.shape[1]
    return by_stratum[unknown.strata, jnp.arange(n_paths)]


def cohort_scores(data: Tensors, projection: Projection) -> Float[Array, "path component"]:
    """Compute z = (V - mean) a for each path. With unknown time it is E[z | what was seen]."""
    unknown = unknown_time(data)
    if unknown is None:
        return map_over(scores, data, projection)
    return _censored_cohort_scores(data, unknown, projection)


@kernel("n_states")
def basis_integrals(padded: Tensors, basis: BoundBasis, n_states: int) -> Float[Array, "path state basis"]:
    """Integrate each basis function over the time that each path spends in each state.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.

    Returns
    -------
    array of shape (path, state, basis function)
        The integrals V. For a path with unknown time they are the expected ones, given what was seen.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.basis_integrals(padded, basis, 2).shape
    (200, 2, 5)
    """
    data, features = check_paths_and_basis(padded, basis, n_states)
    if unknown_time(data) is None:
        V = map_over(integrals, data, features) * features.scale
    else:
        # The entries of V are the uncentred scores on the coordinate axes.
        identity = jnp.eye(features.size, dtype=features.dtype)
        V = cohort_scores(data, Projection(features, mean=0 * identity[0], vectors=identity))
    return V.reshape(len(V), n_states, -1)


@kernel("n_states")
def moments(padded: Tensors, basis: BoundBasis, n_states: int) -> Moments:
    """Compute the moments from which the components follow. Means divide by the total weight.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.

    Returns
    -------
    Moments
        The total `weight`, the `mean` and the covariance `G` of V, the diagonal blocks `F`, and their `noise`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.moments(padded, basis, 2).G.shape
    (10, 10)
    """
    data, features = check_paths_and_basis(padded, basis, n_states)
    return cohort_moments(data, features)
