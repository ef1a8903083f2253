"""Knots moved by gradient ascent to where the paths need them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.basis.bspline import BoundBSpline, BSpline
from cfda_jax.basis.family import BasisChoice
from cfda_jax.basis.step import BoundStep, Step
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.data.packed import Packed
from cfda_jax.data.trajectories import Cohort, Trajectories, records_of
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.kernels.cohorts import moments
from cfda_jax.kernels.eigen import top_eigenpairs
from cfda_jax.occupation.packing import pack_cohort

# The share of the window that is spread evenly over the intervals, so that knots never meet.
MIN_SPACING_SHARE = 1e-3


def _knots(logits: Float[Array, " cell"]) -> Float[Array, " knot"]:
    return jnp.cumsum((1 - MIN_SPACING_SHARE) * jax.nn.softmax(logits) + MIN_SPACING_SHARE / len(logits))[:-1]


@jax.value_and_grad
def _loss(logits: Array, basis: BoundBSpline, cohort: Packed, n_states: int, n_components: int) -> Array:
    found = moments(cohort, replace(basis, knots=_knots(logits)), n_states)
    return -jnp.log(top_eigenpairs(found.G, found.F, n_components, found.noise).eigenvalues.sum())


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
    start = OptimalEncoding(basis, n_components, compute=compute).fit(Trajectories(records)).basis_
    if not isinstance(start, BoundBSpline) or not len(start.knots):
        raise DataError(f"{show(basis)} has no knots to move.", "Give cf.Step, or cf.BSpline with n_basis above order.")
    optimiser = optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps))
    update = jax.jit(optimiser.update)
    unit = start.on_unit_window()
    with runner.scope(), runner.progress("Learning knots", n_steps, " steps") as bar:
        cohort = pack_cohort(Runner(replace(compute or Compute(), dtype="float64")), records)
        cohort = cohort.map_times(lambda times: (times - start.window[0]) / start.length)
        logits = jnp.log(np.diff(unit.breaks))
        memory = optimiser.init(logits)
        best = np.inf, logits
        for _ in range(n_steps):
            loss, gradient = runner.call(
                _loss, logits, unit, cohort, effort=Effort.SOME, n_states=len(records.states), n_components=n_components
            )
            best = min(best, (float(loss), logits), key=lambda pair: pair[0])
            change, memory = update(gradient, memory)
            logits = logits + change
            bar.update()
        knots = start.window[0] + start.length * np.asarray(_knots(best[1]))
    if isinstance(start, BoundStep):
        return Step(np.concatenate([start.window[:1], knots, start.window[1:]]))
    return BSpline(start.size, start.order, knots)
