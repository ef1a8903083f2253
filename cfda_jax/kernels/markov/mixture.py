"""The likelihood of a mixture of Markov or semi-Markov chains.

Cluster c has the share π_c, the jump probabilities P_cxy, and a law for the sojourns in each state x, with the rate
λ_cx. In that cluster a path with N_xy jumps from x to y has the log-likelihood

    L_c = Σ N_xy log P_cxy + Σ log f_cx(t) + log S_cx(t_last),

where the second sum is over its whole sojourns, and the last sojourn is censored. Under the exponential law this is
Σ N_xy log(λ_cx P_cxy) - Σ T_x λ_cx. Under the laws of laws.py most of it is still linear in a few sums of the path, its
features, so that one matrix product serves all clusters and paths. The sojourns for which no sum can stand are called
unsummed, and are evaluated one by one.

Paths run along the last axis here, so that the processor vectorises over the many paths and not the few clusters.
"""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import row_sums, safe_log, segment_sum
from cfda_jax.data.packed import Padded
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE, Law, capped_exp
from cfda_jax.kernels.markov.pieces import BinnedStays, Pieces, bin_stays, on_mean_scale, path_stays, stay_log_densities
from cfda_jax.kernels.markov.sojourns import Entries, Sojourns, path_counts, path_sojourns
from cfda_jax.pytrees import Leaf

# A jump is never less likely than this, so that one which the fit never saw has a finite likelihood.
LEAST_PROBABILITY = 1e-12
# This stands for the logarithm of a cluster's share of 0. Unlike -inf, it leaves differences and derivatives finite.
LOG_OF_ZERO = -1e30


class MixtureParameters(NamedTuple):
    """The parameters of a mixture of chains, as a pytree.

    Parameters
    ----------
    weights : array of shape (cluster,)
        The share of each cluster.
    transition_matrices : array of shape (cluster, from, to)
        The probability of each next state.
    rates : array of shape (cluster, state)
        The rate at which each state is left. A state with rate 0 is absorbing.
    shapes : array of shape (cluster, state), pair of arrays or None
        The shapes of the laws other than the exponential. For the piecewise law they are the `starts` of the bins, by
        (state, bin), and the `factors` that multiply the rate in each, by (cluster, state, bin).

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> parameters.transition_matrices.shape
    (1, 2, 2)
    """

    weights: Float[Array, " cluster"]
    transition_matrices: Float[Array, "cluster state state"]
    rates: Float[Array, "cluster state"]
    shapes: Annotated[Any, Float[Array, "cluster state"] | Pieces | None] = None


def as_reported(parameters: MixtureParameters) -> MixtureParameters:
    """Give the parameters as users see them. The piecewise law's rate is free, and is made 1 over the mean sojourn."""
    if not isinstance(parameters.shapes, Pieces):
        return parameters
    rates, pieces = on_mean_scale(parameters.rates, parameters.shapes)
    return parameters._replace(rates=rates, shapes=pieces)


def take_clusters(parameters: MixtureParameters, clusters: Int[Leaf, " cluster"]) -> MixtureParameters:
    """Select, repeat or reorder the clusters."""
    weights, matrices, rates, shapes = parameters
    shapes = shapes._replace(factors=shapes.factors[clusters]) if isinstance(shapes, Pieces) else shapes[clusters]
    return MixtureParameters(weights[clusters], matrices[clusters], rates[clusters], shapes)


def scale_laws(parameters: MixtureParameters, log_factors: Float[Array, "2"]) -> MixtureParameters:
    """Add one number to all log rates, and another to all log shapes.

    The law of each cluster and state has two parameters that no other law shares. So a function with a term for each
    law gives all its derivatives at once, when it is differentiated in these two numbers at 0.
    """
    rates = parameters.rates * jnp.exp(log_factors[0])
    shapes = parameters.shapes * jnp.exp(log_factors[1])
    return parameters._replace(rates=rates, shapes=shapes)


def piecewise_starts(parameters: MixtureParameters) -> Float[Array, "state bin"] | None:
    """Give the starts of the piecewise law's bins, or None under another law."""
    return parameters.shapes.starts if isinstance(parameters.shapes, Pieces) else None


def log_shares(parameters: MixtureParameters) -> Float[Array, "cluster 1"]:
    """Give log π_c, as a column."""
    return safe_log(parameters.weights, LOG_OF_ZERO)[:, None]


class UnsummedSojourns(NamedTuple):
    """The sojourns for which no sum can stand: the censored ones, and under Weibull's law the whole ones too."""

    states: Int[Leaf, "slot path"]
    """The state of each, or -1 for an empty slot."""
    log_times: Float[Leaf, "slot path"]


class Statistics(NamedTuple):
    """All that the likelihood needs of a tile of paths.

    The columns are numbered as in sojourns.py: first the jumps N_xy, and then the times T_x. A law with a shape has the
    sums of g(t) over the whole sojourns in place of the times, and then K more columns for the sums of log t.
    """

    weights: Float[Leaf, " path"]
    features: Float[Leaf, "feature path"]
    """The values of the columns that are held. Those that no path of the tile can have are left out."""
    columns: Int[Leaf, " feature"]
    """The number of each feature's column."""
    unsummed: UnsummedSojourns | None = None
    covariates: Float[Leaf, "covariate path"] | None = None
    """The covariates of the prior log odds, without the intercept."""
    stays: BinnedStays | None = None
    """All sojourns under the piecewise law, which has no other use for the times."""


def n_columns(n_states: int, sojourn: str) -> int:
    """Count the columns of the statistics under a law."""
    n_sums_per_state = 2 if sojourn in LAWS else 1
    return n_states * (n_states + n_sums_per_state)


def _with_law_sums(
    counts: Entries, sojourns: Sojourns, log_durations: Float[Array, "path slot"], law: Law, n_states: int
) -> Entries:
    """Keep the entries of the jumps, and replace those of the times by g(t) and log t of the whole sojourns."""
    n_slots = sojourns.states.shape[1]
    is_whole = sojourns.states >= 0
    states = sojourns.states.astype("int32")
    statistic_columns = jnp.where(is_whole, states + n_states**2, -1)
    log_time_columns = jnp.where(is_whole, states + n_states * (n_states + 1), -1)
    statistics = law.statistic(sojourns.durations, log_durations)
    return Entries(
        columns=jnp.concatenate([counts.columns[:, :n_slots], statistic_columns, log_time_columns], axis=1),
        amounts=jnp.concatenate([counts.amounts[:, :n_slots], statistics, log_durations], axis=1),
    )


def _unsummed_sojourns(
    sojourns: Sojourns, log_durations: Float[Array, "path slot"], law: Law, censored: bool
) -> UnsummedSojourns | None:
    """List the sojourns that must be evaluated one by one, or give None if there are none."""
    states, log_times = [], []
    if law.is_weibull:
        states.append(sojourns.states.T)
        log_times.append(log_durations.T)
    if censored:
        states.append(sojourns.censored_state[None])
        log_times.append(safe_log(sojourns.last_duration)[None])
    if not states:
        return None
    return UnsummedSojourns(jnp.concatenate(states), jnp.concatenate(log_times))


def _features(entries: Entries, columns: Int[Array, " feature"], n_all_columns: int) -> Float[Array, "feature path"]:
    """Add up each path's entries in the columns that are held."""
    # This gives each column's place among those held, or -1. One more place, at the end, serves column -1.
    places_from_one = segment_sum(jnp.arange(1.0, len(columns) + 1), columns, n_all_columns + 1)
    places = places_from_one.astype("int32") - 1
    return row_sums(entries.amounts, places[entries.columns], len(columns)).T


def tile_statistics(
    padded: Padded,
    n_states: int,
    columns: Int[Array, " feature"],
    sojourn: str,
    *,
    censored: bool,
    instant_length: Array | float,
    bin_starts: Float[Array, "state bin"] | None,
) -> Statistics:
    """Reduce a tile of paths to its statistics, with the given `columns` as its features.

    A density other than the exponential one may be 0 or infinite at 0, so there a sojourn of no length lasts
    `instant_length`. Unless paths may be `censored`, these laws leave the last sojourns out.
    """
    entries = path_counts(padded, n_states)

    unsummed = None
    if sojourn in LAWS:
        sojourns = path_sojourns(padded)
        sojourns = sojourns._replace(durations=jnp.where(sojourns.durations > 0, sojourns.durations, instant_length))
        log_durations = jnp.log(sojourns.durations)
        entries = _with_law_sums(entries, sojourns, log_durations, LAWS[sojourn], n_states)
        unsummed = _unsummed_sojourns(sojourns, log_durations, LAWS[sojourn], censored)
    features = _features(entries, columns, n_columns(n_states, sojourn))

    stays = None
    if bin_starts is not None:
        stays = bin_stays(bin_starts, path_stays(padded, instant_length))
        if not censored:
            stays = BinnedStays(stays.cells[:-1], stays.time_in_bin[:-1])
    return Statistics(padded.weights, features, columns, unsummed, stays=stays)


def law_coefficients(parameters: MixtureParameters, sojourn: str) -> Float[Array, "sum cluster state"]:
    """Give what multiplies a state's exits, its sum of g(t) and its sum of log t in the log-likelihood.

    The exponential law has g(t) = t and no third sum. The piecewise law uses no sums, so its coefficients are 0.
    """
    rates = parameters.rates
    if sojourn == PIECEWISE:
        return jnp.zeros((2, *rates.shape), rates.dtype)
    if sojourn not in LAWS:
        return jnp.stack([safe_log(rates), -rates])
    is_transient = rates > 0
    shapes = jnp.where(is_transient, jnp.asarray(parameters.shapes), 1)
    return is_transient * jnp.stack(LAWS[sojourn].coefficients(safe_log(rates), shapes))


class UnsummedTerms(NamedTuple):
    """What each unsummed sojourn adds to the log-likelihood."""

    log_survival: Float[Array, "cluster slot path"]
    """Its log S(t), which is 0 for an empty slot and in an absorbing state."""
    exponents: Float[Array, "cluster slot path"]
    """Its α log(λ t), which under Weibull's law is the logarithm of the cumulative hazard."""


def unsummed_terms(parameters: MixtureParameters, sojourns: UnsummedSojourns, sojourn: str) -> UnsummedTerms:
    """Evaluate log S(t). That is all of a censored sojourn's term, and what the sums lack of a whole Weibull one."""
    law = LAWS[sojourn]
    states = sojourns.states
    is_transient = parameters.rates > 0
    state_shapes = jnp.where(is_transient, jnp.asarray(parameters.shapes), 1)
    shapes = state_shapes[:, states]
    is_counted = (states >= 0) & is_transient[:, states]
    y = jnp.where(is_counted, safe_log(parameters.rates)[:, states] + sojourns.log_times, 0)
    exponents = shapes * y
    if law.log_survival is None:
        log_survival = -capped_exp(exponents)
    else:
        log_survival = law.log_survival(y, shapes, gammaln(state_shapes)[:, states])
    return UnsummedTerms(jnp.where(is_counted, log_survival, 0), exponents)


def joint_log_densities(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Float[Array, "cluster path"]:
    """Compute log π_c + L_c, the log density of each path together with each cluster."""
    n_clusters = len(parameters.weights)
    log_jump_probs = jnp.log(jnp.maximum(parameters.transition_matrices, LEAST_PROBABILITY))
    exit_coefficients, *sum_coefficients = law_coefficients(parameters, sojourn)
    # A jump from x is an exit from x too.
    jump_coefficients = (log_jump_probs + exit_coefficients[..., None]).reshape(n_clusters, -1)
    coefficients = jnp.concatenate([jump_coefficients, *sum_coefficients], axis=1)

    log_joint = log_shares(parameters) + coefficients[:, tile.columns] @ tile.features
    if tile.stays is not None:
        return log_joint + stay_log_densities(parameters.rates, parameters.shapes, tile.stays)
    if tile.unsummed is not None:
        return log_joint + unsummed_terms(parameters, tile.unsummed, sojourn).log_survival.sum(axis=1)
    return log_joint
