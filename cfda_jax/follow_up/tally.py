"""The flows that a pass has counted, and the numbers of individuals that follow from them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.censoring.bridges import completed_flows
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.product_integral import risk_sets
from cfda_jax.kernels.censoring.tallies import IN_INDIVIDUALS, IN_WEIGHTS, SeenFlows
from cfda_jax.pytrees import Leaf


class Tally(NamedTuple):
    """The flows of a cohort in weights, and what they come to in individuals."""

    seen: SeenFlows
    """The sums in weights."""
    completed: Float[Leaf, "step process source target"]
    """Their flows with the jumps that are expected inside gaps, from which the chain is estimated."""
    counts: Float[Leaf, "step process source target"]
    """The flows in individuals."""
    at_risk: Float[Leaf, "step process state"]
    """The number of individuals who are at risk and under observation."""
    in_bridges: Float[np.ndarray, "step process"]
    """The number of individuals who are in a gap, and will be seen again."""

    @classmethod
    def of(cls, runner: Runner, sums: SeenFlows, clock: Clock) -> "Tally":
        """Complete the sums that `TALLY` has taken on this clock."""
        seen = sums.of_kind(IN_WEIGHTS)
        counts, bridge_counts = sums.of_kind(IN_INDIVIDUALS)
        at_risk = risk_sets(counts)
        if bridge_counts is None:
            return cls(seen, seen.flows, counts, at_risk, in_bridges=np.zeros(at_risk.shape[:-1]))

        # EM uses no fallback, so none is sent to the device.
        completed = runner.run(completed_flows, *seen, clock._replace(fallback=None))
        in_bridges = np.cumsum(bridge_counts.hidden.sum(axis=-1), axis=0)
        return cls(seen, completed, counts, at_risk, in_bridges)
