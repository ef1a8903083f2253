"""The passes of k-means over a cohort's MFPCA scores, which are never all in memory unless the budget has room."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.clustering.k_means import TILE_ROWS, as_centres, nearest_centres
from cfda_jax.clustering.sample import (
    SAMPLE_SIZE,
    Draw,
    Sample,
    Tally,
    as_sample,
    draw,
    join_equal,
    merge_draws,
    padded_sample,
)
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.censoring import observed
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import Feed, cohort_feed
from cfda_jax.engine.passes import per_path, total
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_for_paths
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import merge_if_any, merge_over_batches
from cfda_jax.kernels.k_means import PATH_SUMS, POINT_SUMS, Centres, ClusterSums, Points, nearest_to_paths

NO_TYPE = -1
# The host holds the scores of so many paths at once.
SLICE_PATHS = 1 << 14


def _counted_weights(records: Records) -> Float[np.ndarray, " path"]:
    """Give the weights, with 0 for those who were seen for no time."""
    return np.where(observed(records) > 0, records.weights, 0) if has_unknown_time(records) else records.weights


class ScoredCohort:
    """A cohort or a stream, seen through a fitted MFPCA. Paths with unknown time have their expected scores."""

    def __init__(self, runner: Runner, mfpca: CategoricalMFPCA, data: Records | Iterable[Records]) -> None:
        self._runner = runner
        self._mfpca = mfpca
        self._data = data
        self._projection = mfpca._projection(runner)

    def _batches(self) -> Iterator[Records]:
        return map(self._mfpca._conform, batches_of(self._data))

    def _feed(self, records: Records, centres: Centres) -> Feed:
        features = self._projection.features
        per_path = 2 * (features.size + centres.is_used.size)
        footprint = Footprint(per_record=2 * features.n_basis, per_path=per_path, total=centres.positions.size)
        return cohort_feed(records, footprint)

    def _slices(self) -> Iterator[Records]:
        return (records.take(rows) for records in self._batches() for rows in records.slices(SLICE_PATHS))

    def _points(self, records: Records) -> Points:
        return Points(self._mfpca._scores(records), _counted_weights(records))

    def _random_sample(self, seed: int) -> Sample:
        rng = np.random.default_rng(seed_for_paths(seed))

        def draw_from(records: Records) -> Draw | None:
            def score(rows: np.ndarray) -> np.ndarray:
                return self._mfpca._scores(records.take(rows))

            return draw(_counted_weights(records), has_frequencies(records), score, rng)

        drawn = merge_if_any(draw_from, self._batches(), merge_draws)
        assert drawn is not None  # The MFPCA has refused a cohort in which nobody counts.
        return as_sample(drawn, self._runner.dtype)

    def _join(self, *tallies: Tally) -> Tally:
        return join_equal(tallies, self._runner.dtype)

    def _tally_until_full(self, slices: Iterable[Records]) -> Tally:
        """Tally the distinct scores of some paths, and stop once they are too many for a sample."""
        tally = Tally(np.empty((0, self._mfpca.n_components_)), np.empty(0), np.empty(0))
        for records in slices:
            scores, weights = map(np.asarray, self._points(records))
            squared_weights = weights if has_frequencies(records) else weights**2
            tally = self._join(tally, Tally(scores, weights, squared_weights))
            if len(tally.weights) > SAMPLE_SIZE:
                break
        return tally

    def sample(self, seed: int) -> Sample:
        """Give all distinct scores if they fit in a sample, and else a random one. Batches change neither."""
        sample = self._random_sample(seed)
        if sample.is_whole or sample.n_distinct == SAMPLE_SIZE:
            return sample
        distinct = merge_over_batches(self._tally_until_full, [self._slices()], self._join)
        return padded_sample(distinct, is_whole=True) if len(distinct.weights) <= SAMPLE_SIZE else sample

    @cached_property
    def _expected_rows(self) -> HostRows:
        """The expected scores, which cost far more than a round and so are kept if they fit."""
        rows = HostRows(self._runner, lambda: map(self._points, self._slices()), TILE_ROWS)
        rows.hold()
        return rows

    def total(self, centres: Centres) -> ClusterSums:
        """Sum the clusters around these centres over the cohort that the MFPCA was fitted to."""
        if self._mfpca.observed_ < 1:
            return self._expected_rows.total(POINT_SUMS, centres)
        feeds = (self._feed(records, centres) for records in self._batches())
        return total(self._runner, feeds, PATH_SUMS, (self._projection, centres))

    def _batch_labels(self, records: Records, centres: np.ndarray) -> Int[np.ndarray, " path"]:
        labels = np.empty(len(records), int)
        if has_unknown_time(records):
            for rows in records.slices(SLICE_PATHS):
                labels[rows] = nearest_centres(self._runner, self._mfpca._scores(records.take(rows)), centres)
            labels[observed(records) == 0] = NO_TYPE
        else:
            slots = as_centres([centres])
            feed = self._feed(records, slots)
            per_path(self._runner, feed, nearest_to_paths, (self._projection, slots), labels[:, None])
        return labels

    def labels(self, centres: Float[np.ndarray, "cluster component"]) -> Int[np.ndarray, " path"]:
        """Find the nearest centre to each path that this process holds."""
        by_batch = [self._batch_labels(records, centres) for records in self._batches()]
        return by_batch[0] if len(by_batch) == 1 else np.concatenate([np.empty(0, int), *by_batch])
