"""The sums over individuals from which G and F follow, and how they combine."""

from typing import NamedTuple

from jaxtyping import Array, Float

from cfda_jax.arrays import namespace, outer, ratio
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import kernel, prepared
from cfda_jax.kernels.eigen import resolution
from cfda_jax.kernels.integrals import integrals, product_sums


class Sums(NamedTuple):
    """Squares are taken about the mean, since raw second moments would cancel."""

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch feature"]
    squares: Float[Array, "*batch feature feature"]
    terms: Float[Array, "*batch state cell term"]
    visits: Float[Array, "*batch state"]


class Moments(NamedTuple):
    """Features are ordered by state, then by basis function."""

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch feature"]
    G: Float[Array, "*batch feature feature"]
    F: Float[Array, "*batch state basis basis"]
    """The diagonal blocks."""
    noise: Float[Array, "*batch state basis"]
    """The size below which F is not told apart from rounding."""


def centred_sums(
    features: Float[Array, "path feature"], weights: Float[Array, " path"]
) -> tuple[Float[Array, ""], Float[Array, " feature"], Float[Array, "feature feature"]]:
    weight = weights.sum()
    mean = ratio(weights @ features, weight)
    centred = features - mean
    return weight, mean, (centred.T * weights) @ centred


def path_sums(padded: Padded, integrator: Integrator, n_states: int) -> Sums:
    features = integrals(padded, integrator, n_states).reshape(len(padded.weights), -1)
    return Sums(*centred_sums(features, padded.weights), *product_sums(padded, integrator, n_states))


def merge(first: Sums, second: Sums) -> Sums:
    """The sums of two cohorts together, by the update of Chan, Golub and LeVeque."""
    weight, gap = first.weight + second.weight, second.mean - first.mean
    step = gap * ratio(second.weight, weight)[..., None]
    squares = outer(gap * first.weight[..., None], step)
    squares += first.squares
    squares += second.squares
    return Sums(weight, first.mean + step, squares, first.terms + second.terms, first.visits + second.visits)


def moments_of(sums: Sums, basis: BoundBasis) -> Moments:
    xp, share = namespace(sums.weight), ratio(1, sums.weight)[..., None]
    # Rounding in the sums grows with the number of sojourns, however short they are.
    noise = resolution(sums.mean.dtype) * (sums.visits * share)[..., None] * xp.diagonal(basis.gram())
    blocks = basis.products(sums.terms * share[..., None, None])
    return Moments(sums.weight, sums.mean, sums.squares * share[..., None], blocks, noise.astype(blocks.dtype))


@kernel("n_states")
def moments(padded: Padded, basis: BoundBasis, n_states: int) -> Moments:
    """Compute the moments from which the components follow. Means divide by the total weight.

    Parameters
    ----------
    padded : Padded
        The paths, as `paths.pad()` gives them.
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
    padded, basis = prepared(padded, basis)
    return moments_of(path_sums(padded, basis.integrator(), n_states), basis)
