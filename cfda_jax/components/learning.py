"""Knots, and the parameters of any basis, moved by gradient ascent to where the paths need them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from cfda_jax.basis.base import BasisChoice, BoundBasis
from cfda_jax.basis.bspline import BoundBSpline, BSpline
from cfda_jax.basis.function import FunctionBasis
from cfda_jax.basis.step import BoundStep, Step
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.data.packed import Packed
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_count, check_positive, show, warn
from cfda_jax.follow_up.packing import pack_cohort
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.components.eigen import top_eigenpairs
from cfda_jax.kernels.components.moments import moments

# The share of the window that is spread evenly over the intervals, so that knots never meet.
MIN_SPACING_SHARE = 1e-3
FIRST_STEP = 0.05


def _knots(logits: Float[Array, " cell"]) -> Float[Array, " knot"]:
    return jnp.cumsum((1 - MIN_SPACING_SHARE) * jax.nn.softmax(logits) + MIN_SPACING_SHARE / len(logits))[:-1]


def _loss(point: PyTree, basis: BoundBasis, cohort: Packed, n_states: int, n_components: int) -> Array:
    """The sum of the eigenvalues does not depend on how the functions are scaled or mixed."""
    moved = replace(basis, knots=_knots(point)) if isinstance(basis, BoundBSpline) else replace(basis, parameters=point)  # type: ignore[type-var]
    found = moments(cohort, moved, n_states)
    return -jnp.log(top_eigenpairs(found.G, found.F, n_components, found.noise).eigenvalues.sum())


_loss_and_gradient = jax.value_and_grad(_loss)


def _climb(
    records: Records,
    basis: BoundBasis,
    start: PyTree,
    n_components: int,
    n_steps: int,
    optimiser: Any,
    compute: Compute | None,
) -> PyTree:
    """The best point that the optimiser meets. It works on the unit window, in float64."""
    with IMPORTING:
        import optax

    runner = Runner(replace(compute or Compute(), dtype="float64"))
    sizes: dict[str, Any] = {"n_states": len(records.states), "n_components": n_components}
    unit = basis.on_unit_window()
    optimiser = optax.with_extra_args_support(optimiser)

    @jax.jit
    def step(point: PyTree, memory: PyTree, loss: Array, gradient: PyTree, cohort: Packed) -> tuple[PyTree, PyTree]:
        loss_at = partial(_loss, basis=unit, cohort=cohort, **sizes)
        change, memory = optimiser.update(gradient, memory, point, value=loss, grad=gradient, value_fn=loss_at)
        return optax.apply_updates(point, change), memory

    with runner.scope(), runner.progress("Learning the basis", n_steps, " steps") as bar:
        cohort = pack_cohort(runner, records).map_times(lambda times: (times - basis.window[0]) / basis.length)
        point = best = jax.tree.map(partial(jnp.asarray, dtype=float), start)
        memory = optimiser.init(point)
        least = np.inf
        for number in range(n_steps + 1):
            loss, gradient = runner.call(_loss_and_gradient, point, unit, cohort, **sizes)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, gradient))):
                warn(
                    f"Learning ended at step {number + 1}, where the basis or its gradient is not finite. The best "
                    "basis so far is kept. Take smaller steps, or write the function so that its gradient is finite."
                )
                break
            if loss < least:
                least = float(loss)
                best = point
            if number < n_steps:
                point, memory = step(point, memory, loss, gradient, cohort)
                bar.update()
    return jax.device_get(best)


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
    basis : BSpline, Step or None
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
    with IMPORTING:
        import optax

    check_count("n_components", n_components)
    check_count("n_steps", n_steps)
    check_positive("learning_rate", learning_rate)
    records = records_of(paths)
    start = OptimalEncoding(basis, n_components, compute=compute).fit(Trajectories(records)).basis_
    if not isinstance(start, BoundBSpline) or not len(start.knots):
        raise DataError(
            f"{show(basis)} has no knots to move.",
            "Give cf.Step, or cf.BSpline with n_basis above order. For a FunctionBasis use cf.learn_basis.",
        )
    optimiser = optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps))
    logits = _climb(
        records, start, np.log(np.diff(start.on_unit_window().breaks)), n_components, n_steps, optimiser, compute
    )
    with Runner(compute).scope():
        knots = start.window[0] + start.length * np.asarray(_knots(logits))
    if isinstance(start, BoundStep):
        return Step(np.concatenate([start.window[:1], knots, start.window[1:]]))
    return BSpline(start.size, start.order, knots)


def learn_basis(
    paths: Cohort,
    basis: FunctionBasis,
    n_components: int,
    steps: int = 200,
    optimizer: Any = None,
    *,
    compute: Compute | None = None,
) -> FunctionBasis:
    """Move a basis's parameters to where they raise the sum of the encoding's top eigenvalues.

    Each step works on all the paths, in float64, and the best parameters that were met are kept. A flexible function
    can fit noise, so judge the result by `OptimalEncoding.score` on paths that were held out.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    basis : FunctionBasis
        The function, and the parameters to start from.
    n_components : int
        How many eigenvalues count.
    steps : int
        The number of the optimizer's steps.
    optimizer : optax.GradientTransformation or None
        By default Adam, with steps that fall from 0.05 to 0.
    compute : Compute or None
        The devices and the memory to use.

    Returns
    -------
    FunctionBasis
        The same function, with the new parameters.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import jax.numpy as jnp
    >>> paths = cf.simulate.birth_death(300, random_state=0)
    >>> decays = cf.FunctionBasis(lambda rates, u: jnp.exp(-rates * u), jnp.array([0.0, 2.0, -2.0]))
    >>> cf.learn_basis(paths, decays, 1, steps=5).parameters.shape
    (3,)
    """
    with IMPORTING:
        import optax

    check_count("n_components", n_components)
    check_count("steps", steps)
    if not isinstance(basis, FunctionBasis) or not jax.tree.leaves(basis.parameters):
        raise DataError(
            f"{show(basis)} has no parameters to learn.",
            "Give cf.FunctionBasis(function, parameters). For the knots of splines use cf.learn_knots.",
        )
    records = records_of(paths)
    start = OptimalEncoding(basis, n_components, compute=compute).fit(Trajectories(records)).basis_
    optimizer = optax.adam(optax.cosine_decay_schedule(FIRST_STEP, steps)) if optimizer is None else optimizer
    parameters = _climb(records, start, basis.parameters, n_components, steps, optimizer, compute)
    return FunctionBasis(basis.function, parameters, basis.cells)
