"""The exact integrals V of the basis functions over the time that each path spends in each state.

With Phi the antiderivative of the basis, a sojourn in state x from s to t adds Phi(t) - Phi(s) to V_x.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import DTypeLike

from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.packed import Padded, Paths, SingleJumps, as_padded
from cfda_jax.kernels.common import cast
from cfda_jax.pytrees import Leaf, as_pytree, static


@as_pytree
@dataclass(frozen=True, eq=False)
class Features:
    """A basis in each state, as the kernels take it.

    The integrator works on the unit window, and the user's window is data, so that all windows share their programs.
    """

    integrator: Integrator
    gram: Float[Array, "basis basis"]
    """M, the integral of phi phi' over the user's window."""
    start: float
    length: float
    scale: float
    """V on the user's window, over V on the unit window."""
    n_states: int = static()
    dtype: np.dtype = static()
    """The precision of V. The few terms of F cancel, and cost little, so they keep the precision of the times."""

    @classmethod
    def from_basis(cls, basis: BoundBasis, n_states: int, dtype: DTypeLike) -> "Features":
        """Repeat a basis in each of `n_states` states."""
        return cls(
            integrator=basis.on_unit_window().integrator(),
            gram=basis.gram(),
            start=basis.window[0],
            length=basis.length,
            scale=basis.amplitude * basis.length,
            n_states=n_states,
            dtype=np.dtype(dtype),
        )

    @property
    def n_basis(self) -> int:
        return len(self.gram)

    @property
    def size(self) -> int:
        """The length of V, which has an entry for each state and basis function."""
        return self.n_states * self.n_basis

    @property
    def breaks(self) -> Float[Leaf, " break"]:
        """The window's ends and the knots between them, if the basis has any."""
        ends = np.arange(2.0, dtype=self.dtype)
        return self.start + self.length * getattr(self.integrator, "breaks", ends)

    def in_float64(self) -> "Features":
        return replace(self, dtype=np.dtype(np.float64))

    def on_unit_window(self, times: Float[Array, "*time"]) -> Float[Array, "*time"]:
        """Map times from the user's window to [0, 1]."""
        return (times - self.start) / self.length

    def antiderivative(self, times: Float[Array, "*time"]) -> Float[Array, "*time basis"]:
        """Evaluate Phi / `scale` at times of the user's window."""
        integrator = cast(self.integrator, self.dtype)
        return integrator.antiderivative(self.on_unit_window(times).astype(self.dtype))

    def products(self, terms: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """Integrate phi phi' over some stays, given the product terms at their ends minus those at their starts."""
        return self.integrator.products(terms) * (self.scale * (self.scale / self.length))


def sojourn_integrals(paths: Padded, features: Features) -> Float[Array, "path sojourn basis"]:
    """Compute Phi(end) - Phi(start) for each sojourn, in units of `features.scale`."""
    # XLA would otherwise evaluate Phi twice, for the ends and for the starts.
    Phi = jax.lax.optimization_barrier(features.antiderivative(paths.times))
    return Phi[:, 1:] - Phi[:, :-1]


def integrals(paths: Paths, features: Features) -> Float[Array, "path feature"]:
    """Compute V_ix, the sum of Phi(end) - Phi(start) over the sojourns of path i in state x.

    It is in units of `features.scale`, by which callers multiply where that costs least. With soft states, a sojourn
    adds to each state in proportion to its probability.
    """
    paths = as_padded(paths)
    by_sojourn = sojourn_integrals(paths, features)
    states = paths.states[:, :-1]
    n_paths = len(states)
    has_soft_states = states.ndim == 3
    if has_soft_states:
        return (states.mT @ by_sojourn).reshape(n_paths, -1)

    # There is a segment for each path and state. segment_sum drops -1, so gaps add nothing.
    first_segments = features.n_states * jnp.arange(n_paths, dtype=jnp.int32)
    segments = jnp.where(states < 0, -1, states + first_segments[:, None])
    V = jax.ops.segment_sum(by_sojourn.reshape(segments.size, -1), segments.ravel(), n_paths * features.n_states)
    return V.reshape(n_paths, -1)


class JumpFactors(NamedTuple):
    """The factors of V = Phi @ loadings + offset, for paths that differ only in the time of their one jump."""

    Phi: Float[Array, "path basis"]
    """The antiderivative at the time of the jump."""
    loadings: Float[Array, "basis feature"]
    offset: Float[Array, " feature"]


def single_jump_factors(paths: SingleJumps, features: Features) -> JumpFactors:
    """Factor the V of paths that jump from x to y at a time t, in units of `features.scale`.

    It is V_x = Phi(t) - Phi(start) and V_y = Phi(end) - Phi(t), and 0 in all other states.
    """
    in_source, in_target = jax.nn.one_hot(paths.states, features.n_states, dtype=paths.times.dtype)
    Phi_start, Phi_end = features.antiderivative(paths.window)
    loadings = jnp.kron(in_source - in_target, jnp.eye(features.n_basis, dtype=in_source.dtype))
    offset = jnp.kron(in_target, Phi_end) - jnp.kron(in_source, Phi_start)
    return JumpFactors(features.antiderivative(paths.times), loadings, offset)
