"""The passes of k-means over a cohort's MFPCA scores, which are never all in memory unless the budget has room."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.clustering.k_means import TILE_ROWS, as_centres, nearest_centres
from cfda_jax.clustering.sample import Draw, Sample, as_sample, draw, merge_draws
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
from cfda_jax.engine.totals import merge_if_any
from cfda_jax.kernels.k_means import PATH_SUMS, POINT_SUMS, Centres, ClusterSums, Points, nearest_to_paths

NO_TYPE = -1
# The expected scores of so many paths are formed at once.
SLICE_PATHS = 1 << 15


def _is_seen(records: Records) -> Bool[np.ndarray, " path"]:
    """Mark those who were seen for some time."""
    return observed(records) > 0 if has_unknown_time(records) else np.ones(len(records), bool)


def _counted_weights(records: Records) -> Float[np.ndarray, " path"]:
    """Give the weights, with 0 for those who were seen for no time."""
    return np.where(_is_seen(records), records.weights, 0)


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

    def sample(self, seed: int) -> Sample:
        """Draw a sample of the scores. It does not depend on how the cohort is cut into batches."""
        rng = np.random.default_rng(seed_for_paths(seed))

        def draw_from(records: Records) -> Draw | None:
            def score(rows: np.ndarray) -> np.ndarray:
                return self._mfpca._scores(records.take(rows))

            return draw(_counted_weights(records), has_frequencies(records), score, rng)

        drawn = merge_if_any(draw_from, self._batches(), merge_draws)
        assert drawn is not None  # The MFPCA has refused a cohort in which nobody counts.
        return as_sample(drawn, self._runner.dtype)

    def _expected_points(self) -> Iterator[Points]:
        for records in self._batches():
            for rows in records.slices(SLICE_PATHS):
                part = records.take(rows)
                yield Points(self._mfpca._scores(part), _counted_weights(part))

    @cached_property
    def _expected_rows(self) -> HostRows:
        """The expected scores, which cost far more than a round and so are kept if they fit."""
        rows = HostRows(self._runner, self._expected_points, TILE_ROWS)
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
            labels[~_is_seen(records)] = NO_TYPE
        else:
            slots = as_centres([centres])
            feed = self._feed(records, slots)
            per_path(self._runner, feed, nearest_to_paths, (self._projection, slots), labels[:, None])
        return labels

    def labels(self, centres: Float[np.ndarray, "cluster component"]) -> Int[np.ndarray, " path"]:
        """Find the nearest centre to each path that this process holds."""
        by_batch = [self._batch_labels(records, centres) for records in self._batches()]
        return np.concatenate([np.empty(0, int), *by_batch])
