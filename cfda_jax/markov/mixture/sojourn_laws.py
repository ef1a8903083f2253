"""What a mixture's fitted law says of the sojourns: their means, and their cumulative hazards."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import stats

from cfda_jax.arrays import ratio
from cfda_jax.data.aliases import States
from cfda_jax.errors import show, warn
from cfda_jax.kernels.markov import pieces
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.wording import joined

# A mean sojourn is not determined if more than this share of it lies in a last bin that has fewer exits than these.
OPEN_TAIL_SHARE = 0.5
OPEN_TAIL_EXITS = 0.01
# The warning names at most so many such means.
MAX_NAMED = 5


class FittedLaw(NamedTuple):
    """The law of the sojourns in each cluster and state."""

    name: str
    parameters: MixtureParameters

    @property
    def _distribution(self) -> Any:
        """SciPy's version of the law. The exponential one is Weibull's with the shape 1."""
        return getattr(stats, LAWS[self.name].scipy_name) if self.name in LAWS else stats.weibull_min

    @property
    def _scales(self) -> Float[np.ndarray, "cluster state"]:
        return 1 / np.where(self.parameters.rates > 0, self.parameters.rates, 1)

    @property
    def means(self) -> Float[np.ndarray, "cluster state"]:
        """The mean sojourns, which are infinite in a state that is never left."""
        rates, shapes = self.parameters.rates, self.parameters.shapes
        with np.errstate(over="ignore", invalid="ignore"):
            if self.name == PIECEWISE:
                means = pieces.mean_sojourns(rates, shapes)
            else:
                means = self._distribution.mean(shapes, scale=self._scales)
        return np.where(rates > 0, means, np.inf)

    def cumulative_hazards(
        self, code: int, lengths: Float[np.ndarray, " length"]
    ) -> Float[np.ndarray, "cluster length"]:
        """Compute -log S(t) for sojourns of these lengths in one state. It is finite even where S(t) underflows."""
        rates, shapes = self.parameters.rates, self.parameters.shapes
        if self.name == PIECEWISE:
            return np.asarray(pieces.cumulative_hazards(rates, shapes, np.full(len(lengths), code), lengths))
        log_survival = self._distribution.logsf(lengths, shapes[:, code, None], scale=self._scales[:, code, None])
        return -log_survival.clip(np.log(np.finfo(float).tiny)) * (rates[:, code, None] > 0)


def warn_of_open_tails(
    parameters: MixtureParameters, exits: Float[np.ndarray, "cluster state bin"], states: States
) -> None:
    """Warn of each mean of a piecewise law that rests on a last bin in which no stay is seen to end.

    The hazard in such a bin is 0 but for rounding.
    """
    _, _, rates, shapes = jax.tree.map(np.asarray, parameters)
    last_bins = np.s_[:, np.arange(len(states)), shapes.open_bins]
    survival = np.exp(-pieces.hazards_before_bins(rates, shapes)[last_bins])
    mean_time_in_last_bin = ratio(survival, pieces.bin_hazards(rates, shapes)[last_bins])
    share_of_mean = mean_time_in_last_bin * rates  # the rate is 1 over the mean
    is_left = exits.sum(axis=-1) >= 1
    is_open = is_left & (exits[last_bins] < OPEN_TAIL_EXITS) & (share_of_mean > OPEN_TAIL_SHARE)
    if not is_open.any():
        return
    places = [f"state {show(states[code])} of cluster {cluster}" for cluster, code in np.argwhere(is_open)]
    and_more = " and more" if len(places) > MAX_NAMED else ""
    warn(
        f"The data do not determine the mean sojourn in {joined(places[:MAX_NAMED])}{and_more}, "
        "because the longest stays there are all cut off. That mean, and the rate that is 1 over it, are "
        "arbitrary. The hazards of shorter stays hold, and so do the clusters."
    )
