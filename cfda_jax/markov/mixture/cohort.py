"""The first pass of a mixture over a cohort with exact times. It serves the searches under all laws."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.cohort_size import EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths, seed_of_fit
from cfda_jax.engine.sources import batches_of, is_stream
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.errors import DataError
from cfda_jax.markov.assumptions import DropOutCheck
from cfda_jax.markov.chain.plain import closed_form_chain
from cfda_jax.markov.counts import Counts, pooled_counts, require_known_entries, unknown_entries

# The starts run on at most so many individuals.
SAMPLE_SIZE = 8192
# With the fit's seed, this number seeds the draw of the sample, so that it differs from the draws of the starts.
SAMPLE_STREAM = 2
# A stream's batches are kept for later passes if they fit in this share of the memory budget.
HELD_SHARE = 1 / 4
BYTES_PER_RECORD = 16


class MixtureCohort:
    """A cohort with its counts, its pooled chain, and a sample of it for the starts.

    `sojourn` is the law that the paths must suit, or None if that is still to be chosen. A unit that was inferred from
    the ids changes the errors only, so that log-likelihoods can be compared.
    """

    def __init__(
        self,
        runner: Runner,
        data: Cohorts,
        sojourn: str | None,
        random_state: RandomState,
        terms: Terms | None = None,
        is_unit_inferred: bool = False,
    ) -> None:
        self.runner = runner
        self.terms = terms
        self.seed = seed_of_fit(random_state)
        self._data = data
        self._held_batches: list[Records] | None = []
        self._bytes_left = runner.memory * HELD_SHARE
        sampler = CohortSampler(SAMPLE_SIZE, seed_for_paths(self.seed, SAMPLE_STREAM))
        size = EffectiveSize()
        drop_out = DropOutCheck()
        n_unknown_entries = RunningTotal(0)

        def observe(records: Records) -> None:
            if sojourn is not None:
                require_known_entries(records, sojourn)
            n_unknown_entries.add(len(unknown_entries(records)))
            sampler.observe(records)
            size.observe(records)
            drop_out.observe(records)
            self._hold(records)

        self.counts: Counts = pooled_counts(runner, data, observe)
        self.size = size.result()
        self.scale = self.size.path_scale if is_unit_inferred else self.size.scale
        """The factor that makes the weights count independent individuals."""
        drop_out.check()
        self.pooled_matrix, self.pooled_rates = closed_form_chain(self.counts, self.counts.jumps.sum(axis=1))
        self.knows_entries = not n_unknown_entries.result()
        """Whether every stay was seen to begin, as all laws but the exponential one need."""
        sample = sampler.sample(self.counts.states, with_scale=True).records
        assert sample is not None
        self.sample = sample

    @property
    def sample_weights(self) -> Float[np.ndarray, " path"]:
        """The weights of the sample, scaled so that they count independent individuals."""
        return self.sample.weights * self.scale

    @property
    def n_slopes(self) -> int:
        """The number of covariates in the prior log odds."""
        return len(self.terms.names) - 1 if self.terms else 0

    def _hold(self, records: Records) -> None:
        """Keep a batch for later passes. Once a stream has outgrown its room, it is read anew in each pass instead."""
        if is_stream(self._data):
            self._bytes_left -= BYTES_PER_RECORD * len(records.times)
        if self._held_batches is not None and self._bytes_left >= 0:
            self._held_batches.append(records)
        elif isinstance(self._data, Iterator):
            raise DataError(
                "The stream is too large to hold, and an iterator cannot be read again for each step of EM.",
                "Give cf.scan(...) or a list, or raise Compute(memory=...).",
            )
        else:
            self._held_batches = None

    def batches(self) -> Iterable[Records]:
        """Go through the batches again, each with the states of the whole cohort."""
        batches = batches_of(self._data) if self._held_batches is None else self._held_batches
        return (records.in_states(self.counts.states) for records in batches)
