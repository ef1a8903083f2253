"""Moves knots, or the parameters of any basis, by gradient ascent to where the paths need them."""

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

# This share of the window is spread evenly over the intervals, so that knots never meet.
MIN_SPACING_SHARE = 1e-3
# The first step size of `learn_basis`, unless it is given an optimizer.
DEFAULT_LEARNING_RATE = 0.05


def _knots_from_logits(logits: Float[Array, " interval"]) -> Float[Array, " knot"]:
    """Give the interior knots on the unit window. The intervals between them are a softmax, which keeps their order."""
    widths = (1 - MIN_SPACING_SHARE) * jax.nn.softmax(logits) + MIN_SPACING_SHARE / len(logits)
    return jnp.cumsum(widths)[:-1]


def _with_parameters(basis: BoundBasis, parameters: PyTree) -> BoundBasis:
    """Give a spline whose knots have these logits, or a basis of functions with these parameters."""
    if isinstance(basis, BoundBSpline):
        return replace(basis, knots=_knots_from_logits(parameters))
    return replace(basis, parameters=parameters)  # type: ignore[type-var]


def _loss(parameters: PyTree, basis: BoundBasis, cohort: Packed, n_states: int, n_components: int) -> Float[Array, ""]:
    """Compute -log of the sum of the top eigenvalues, which no scaling or mixing of the functions changes."""
    cohort_moments = moments(cohort, _with_parameters(basis, parameters), n_states)
    pairs = top_eigenpairs(cohort_moments.G, cohort_moments.F, n_components, cohort_moments.noise)
    return -jnp.log(pairs.eigenvalues.sum())


def _loss_and_gradient(
    parameters: PyTree, basis: BoundBasis, cohort: Packed, n_states: int, n_components: int
) -> tuple[Float[Array, ""], PyTree]:
    return jax.value_and_grad(_loss)(parameters, basis, cohort, n_states, n_components)


def _is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def _import_optax() -> Any:
    """Import optax, which is slow to load, only once it is needed."""
    with IMPORTING:
        import optax

    return optax


def _decaying_adam(learning_rate: float, n_steps: int) -> Any:
    """Give Adam, with a step size that falls to 0 along a cosine."""
    optax = _import_optax()
    return optax.adam(optax.cosine_decay_schedule(learning_rate, n_steps))


def _checked_basis(records: Records, basis: BasisChoice, n_components: int, compute: Compute | None) -> BoundBasis:
    """Bind the basis as an encoding does. Fitting one also runs all its checks on the cohort."""
    return OptimalEncoding(basis, n_components, compute=compute).fit(Trajectories(records)).basis_


def _maximise_eigenvalues(
    records: Records,
    basis: BoundBasis,
    initial_parameters: PyTree,
    n_components: int,
    n_steps: int,
    optimiser: Any,
    compute: Compute | None,
) -> PyTree:
    """Give the best parameters that an optax optimiser meets. It works on the unit window, in float64."""
    optax = _import_optax()
    optimiser = optax.with_extra_args_support(optimiser)
    runner = Runner(replace(compute or Compute(), dtype="float64"))
    n_states = len(records.states)
    unit_basis = basis.on_unit_window()

    @jax.jit
    def step(parameters: PyTree, state: PyTree, loss: Array, gradient: PyTree, cohort: Packed) -> tuple[PyTree, PyTree]:
        # An optimiser with a line search needs the loss as a function too.
        loss_at = partial(_loss, basis=unit_basis, cohort=cohort, n_states=n_states, n_components=n_components)
        updates, state = optimiser.update(gradient, state, parameters, value=loss, grad=gradient, value_fn=loss_at)
        return optax.apply_updates(parameters, updates), state

    with runner.scope(), runner.progress("Learning the basis", n_steps, " steps") as bar:
        cohort = pack_cohort(runner, records).map_times(lambda times: (times - basis.window[0]) / basis.length)
        parameters = jax.tree.map(partial(jnp.asarray, dtype=float), initial_parameters)
        state = optimiser.init(parameters)
        best_parameters = parameters
        best_loss = np.inf
        # The last round only judges where the last step led.
        for n_taken in range(n_steps + 1):
            loss, gradient = runner.call(
                _loss_and_gradient, parameters, unit_basis, cohort, n_states=n_states, n_components=n_components
            )
            if not _is_finite((loss, gradient)):
                warn(
                    f"Learning ended at step {n_taken + 1}, where the basis or its gradient is not finite. The best "
                    "basis so far is kept. Take smaller steps, or write the function so that its gradient is finite."
                )
                break
            if loss < best_loss:
                best_loss = float(loss)
                best_parameters = parameters
            if n_taken < n_steps:
                parameters, state = step(parameters, state, loss, gradient, cohort)
                bar.update()
    return jax.device_get(best_parameters)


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
    check_count("n_components", n_components)
    check_count("n_steps", n_steps)
    check_positive("learning_rate", learning_rate)
    records = records_of(paths)
    spline = _checked_basis(records, basis, n_components, compute)
    if not isinstance(spline, BoundBSpline) or len(spline.knots) == 0:
        raise DataError(
            f"{show(basis)} has no knots to move.",
            "Give cf.Step, or cf.BSpline with n_basis above order. For a FunctionBasis use cf.learn_basis.",
        )

    initial_logits = np.log(np.diff(spline.on_unit_window().breaks))
    optimiser = _decaying_adam(learning_rate, n_steps)
    logits = _maximise_eigenvalues(records, spline, initial_logits, n_components, n_steps, optimiser, compute)

    start, end = spline.window
    with Runner(compute).scope():
        knots = start + spline.length * np.asarray(_knots_from_logits(logits))
    if isinstance(spline, BoundStep):
        return Step(np.concatenate([[start], knots, [end]]))
    return BSpline(spline.size, spline.order, knots)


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
    check_count("n_components", n_components)
    check_count("steps", steps)
    if not isinstance(basis, FunctionBasis) or not jax.tree.leaves(basis.parameters):
        raise DataError(
            f"{show(basis)} has no parameters to learn.",
            "Give cf.FunctionBasis(function, parameters). For the knots of splines use cf.learn_knots.",
        )
    records = records_of(paths)
    bound_basis = _checked_basis(records, basis, n_components, compute)

    if optimizer is None:
        optimizer = _decaying_adam(DEFAULT_LEARNING_RATE, steps)
    parameters = _maximise_eigenvalues(records, bound_basis, basis.parameters, n_components, steps, optimizer, compute)
    return FunctionBasis(basis.function, parameters, basis.cells)
