"""Knots moved by gradient ascent to where the paths need them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.base.features import Features
from cfda_jax.basis.bspline import BoundBSpline, BSpline
from cfda_jax.basis.family import BasisChoice
from cfda_jax.basis.step import BoundStep, Step
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.padded import Padded
from cfda_jax.data.trajectories import Cohort, Trajectories, records_of
from cfda_jax.engine.compiling import quick_options
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import chunks, length_buckets, zeros_like_result
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.kernels.eigen import top_eigenpairs
from cfda_jax.kernels.sums import Sums, merge, moments_of, path_sums

# The share of the window that is spread evenly over the intervals, so that knots never meet.
MIN_SPACING_SHARE = 1e-3


def _knots(logits: Float[Array, " cell"]) -> Float[Array, " knot"]:
    return jnp.cumsum((1 - MIN_SPACING_SHARE) * jax.nn.softmax(logits) + MIN_SPACING_SHARE / len(logits))[:-1]


@jax.value_and_grad
def _loss(logits: Array, basis: BoundBSpline, cohort: list[Padded], n_states: int, n_components: int) -> Array:
    basis = replace(basis, knots=_knots(logits))
    integrator = basis.integrator()

    def of_tile(tile: Padded) -> Sums:
        return path_sums(tile, integrator, n_states)

    sums = zeros_like_result(of_tile, cohort[0])
    for tiles in cohort:
        sums = jax.lax.scan(jax.checkpoint(lambda total, tile: (merge(total, of_tile(tile)), None)), sums, tiles)[0]
    moments = moments_of(sums, basis)
    return -jnp.log(top_eigenpairs(moments.G, moments.F, n_components, moments.noise).eigenvalues.sum())


@cache
def _compiled_loss(device: jax.Device) -> Callable[..., tuple[Array, Array]]:
    return jax.jit(_loss, static_argnums=(3, 4), compiler_options=quick_options(device))


def learn_knots(
    paths: Cohort,
    basis: BasisChoice = None,
    n_components: int = 2,
    *,
    n_steps: int = 150,
    learning_rate: float = 0.1,
    compute: Compute | None = None,
) -> BSpline | Step:
    """Move a basis's knots to where they raise the sum of the encoding's top eigenvalues.

    Adam works on all the paths, in float64, and the best knots that it met are kept. They stay in order.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    basis : BSpline, Step, Fourier, Polynomial or None
        The functions of time. None stands for `BSpline(10)`.
    n_components : int
        How many eigenvalues count.
    n_steps : int
        The number of Adam's steps.
    learning_rate : float
        Adam's first step size.
    compute : Compute or None
        The precision, the devices and the memory to use.

    Returns
    -------
    BSpline or Step
        A basis like the given one, with the new knots.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(300, random_state=0)
    >>> len(cf.learn_knots(paths, cf.BSpline(6), 2, n_steps=5).knots)
    2
    """
    import optax

    check_count("n_components", n_components)
    check_count("n_steps", n_steps)
    check_positive("learning_rate", learning_rate)
    records, runner = records_of(paths), Runner(compute)
    refuse_censored(records, "learn_knots")
    start = OptimalEncoding(basis, n_components, compute=compute).fit(Trajectories(records)).basis_
    if not isinstance(start, BoundBSpline) or not len(start.knots):
        raise DataError(f"{show(basis)} has no knots to move.", "Give cf.Step, or cf.BSpline with n_basis above order.")
    features, cohort = Features(start, len(records.states)), []
    for bucket in length_buckets(records):
        rows = features.chunk_shape(runner, bucket)[1]
        cohort.append(features.pack(records, next(chunks(bucket, (-(-len(bucket.rows) // rows), rows)))))
    with runner.scope(), runner.progress("Learning knots", n_steps, " steps") as bar:
        cohort, optimiser = jax.device_put(cohort), optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps))
        logits, loss_at = jnp.log(np.diff(start.on_unit_window().breaks)), _compiled_loss(runner.devices[0])
        memory, best, update = optimiser.init(logits), (np.inf, logits), jax.jit(optimiser.update)
        for _ in range(n_steps):
            loss, gradient = loss_at(logits, features.unit, cohort, features.n_states, n_components)
            best = min(best, (float(loss), logits), key=lambda pair: pair[0])
            change, memory = update(gradient, memory)
            logits = logits + change
            bar.update()
        knots = start.window[0] + start.length * np.asarray(_knots(best[1]))
    if isinstance(start, BoundStep):
        return Step(np.concatenate([start.window[:1], knots, start.window[1:]]))
    return BSpline(start.size, start.order, knots)
