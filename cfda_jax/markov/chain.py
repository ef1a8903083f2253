"""One continuous-time Markov chain."""

from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import RandomState, Times
from cfda_jax.arrays import ratio
from cfda_jax.base.model import Model
from cfda_jax.data.columns import label_index
from cfda_jax.data.export import as_times
from cfda_jax.data.trajectories import Cohorts, Trajectories, records_of
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, listing, show, warn
from cfda_jax.kernels.exponential import transition_matrices
from cfda_jax.kernels.mixture import LEAST_PROBABILITY
from cfda_jax.markov.counts import Counts, counts_of, pooled_counts
from cfda_jax.simulate.processes import markov


class ChainErrors(NamedTuple):
    transition_matrix: pd.DataFrame
    rates: pd.Series
    initial: pd.Series


def chain_of(counts: Counts, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jump matrix and the rates, when so many sojourns in each state count as ended."""
    shortest = ended * counts.instant_length
    capped = (counts.times < shortest) & (counts.instant > 0)
    if capped.any():
        warn(
            f"The sojourns in state {listing([counts.states[code] for code in np.flatnonzero(capped)])} mostly last "
            f"no time. They count as {show(counts.instant_length)} on average, half the shortest that has a length."
        )
    times = np.where(capped, shortest, counts.times)
    return ratio(counts.jumps, counts.jumps.sum(axis=1, keepdims=True)), ratio(ended, times)


class MarkovChain(Model):
    """Estimate how fast, and where to, individuals move.

    The model is one Markov jump process. Paths may have any lengths. Records that repeat a state are no jumps.

    Parameters
    ----------
    censoring : {"right", "ignore"}
        "right" is maximum likelihood, where a last sojourn that is cut off adds time and no exit. "ignore" counts it as
        complete, as R's cfda does, which overstates the rates.
    compute : Compute or None
        The precision, the devices and the memory to use. The counts are always taken in float64.

    Attributes
    ----------
    transition_matrix_ : DataFrame
        The probability of each next state. A state that nobody leaves has a row of zeros.
    rates_ : Series
        The rate at which each state is left.
    generator_ : DataFrame
        The rate of each jump, with minus `rates_` on the diagonal.
    initial_ : Series
        The share that starts in each state.
    log_likelihood_ : float
        That of the paths, given their first states.
    states_ : tuple
        The states, in order.
    n_paths_ : int
        The number of individuals.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(5000, [[0, 1], [1, 0]], [1.0, 2.0], end=10, random_state=0)
    >>> cf.MarkovChain().fit(paths).rates_.round(1).tolist()
    [1.0, 2.0]
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("transition_matrix_", "rates_", "initial_", "states_", "n_paths_", "log_likelihood_"),
        *("_exits", "_ended", "_weight"),
    )

    def __init__(self, censoring: str = "right", compute: Compute | None = None) -> None:
        self.censoring = censoring
        self.compute = compute

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Estimate the chain.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        check_choice("censoring", self.censoring, ("right", "ignore"))
        counts = pooled_counts(Runner(self.compute), X)
        self.states_, self.n_paths_, self._weight = counts.states, counts.n_paths, float(counts.initial.sum())
        self._exits = counts.jumps.sum(axis=1)
        self._ended = self._exits + counts.cut_off * (self.censoring == "ignore")
        matrix, rates = chain_of(counts, self._ended)
        self.transition_matrix_ = pd.DataFrame(
            matrix, label_index(self.states_, "from"), label_index(self.states_, "to")
        )
        self.rates_ = pd.Series(rates, label_index(self.states_), name="rate")
        self.initial_ = counts.initial_law
        self.log_likelihood_ = self._log_likelihood(counts)
        return self

    def _log_likelihood(self, counts: Counts) -> float:
        rates = self.rates_.to_numpy()
        intensities = (
            self.transition_matrix_.to_numpy().clip(LEAST_PROBABILITY) * np.where(rates > 0, rates, 1)[:, None]
        )
        return float((counts.jumps * np.log(intensities)).sum() - counts.times @ rates)

    def score(self, X: Cohorts, y: object = None) -> float:
        """Measure how well the chain fits some paths.

        Parameters
        ----------
        X : Trajectories or events table
            The cohort.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        float
            Their mean log-likelihood, given their first states.
        """
        check_is_fitted(self)
        counts = counts_of(Runner(self.compute), records_of(X).in_states(self.states_))
        return self._log_likelihood(counts) / counts.weight

    @property
    def generator_(self) -> pd.DataFrame:
        check_is_fitted(self)
        flows = self.transition_matrix_.mul(self.rates_.to_numpy(), axis=0)
        return flows - np.diag(flows.sum(axis=1))

    def standard_errors(self) -> ChainErrors:
        """Find the standard errors, from the Hessian. Weights count as frequencies.

        Returns
        -------
        ChainErrors
            The errors of `transition_matrix`, `rates` and `initial`.
        """
        check_is_fitted(self)
        matrix, initial = self.transition_matrix_, self.initial_
        return ChainErrors(
            (matrix * (1 - matrix)).mul(ratio(1, self._exits), axis=0) ** 0.5,
            self.rates_ * np.sqrt(ratio(1, self._ended)),
            (initial * (1 - initial) / self._weight) ** 0.5,
        )

    def state_probabilities(self, times: Times) -> pd.DataFrame:
        """Compute the probability of each state that the chain implies.

        Parameters
        ----------
        times : array-like
            Times since the start.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        generator, grid = self.generator_.to_numpy(), as_times(times)
        if (grid < 0).any():
            raise DataError(f"Time {show(grid.min())} is before the start.", "Give times since the start, from 0.")
        laws = (self.initial_.to_numpy() @ transition_matrices(generator, grid)).clip(0, 1)
        return pd.DataFrame(laws, pd.Index(grid, name="time"), label_index(self.states_))

    def sample(self, n: int, end: ArrayLike | None = None, random_state: RandomState = None) -> Trajectories:
        """Simulate paths from time 0.

        Parameters
        ----------
        n : int
            The number of paths.
        end : float, array-like or None
            When the paths stop. By default they go on until they are absorbed.
        random_state : int, Generator or None
            The seed of the random draws.

        Returns
        -------
        Trajectories
            The simulated cohort.
        """
        check_is_fitted(self)
        return markov(
            n, self.transition_matrix_, self.rates_, end, self.initial_, self.states_, random_state=random_state
        )

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states, {self._exits.sum():,.0f} jumps"
