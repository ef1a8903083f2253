"""The passes that give each individual's influence on the eigenvalues of a censored cohort."""

from operator import itemgetter

import jax
import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import stacked
from cfda_jax.basis.base import BoundBasis
from cfda_jax.components.censored_cohort import TABLES_FOOTPRINT, CensoredCohort
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import batch_total, per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import DataError
from cfda_jax.follow_up.processes import Batch
from cfda_jax.kernels.components.influence import Component, censored_influence, eigenvalue_and_gradient
from cfda_jax.kernels.components.tables import TABLES, Clocks

# Paths are taken for those of the fit if they give its eigenvalues again, within this share.
EIGENVALUE_TOLERANCE = 1e-6


def _with_log_weights(clocks: Clocks) -> Clocks:
    """Put zeros where a chain has no weights for losses, so that the clocks of all strata can be stacked."""
    clock = clocks.chain
    if clock.log_weights is not None:
        return clocks
    zeros = np.zeros((len(clock.steps.times), *clock.coding.states.shape))
    return clocks._replace(chain=clock._replace(log_weights=zeros))


def influence_under_censoring(
    runner: Runner, records: Records, basis: BoundBasis, components: list[Component], eigenvalues: np.ndarray
) -> Float[np.ndarray, "path component"]:
    """Compute each path's weight times each eigenvalue's derivative in it. The paths must be those of the fit."""
    cohort = CensoredCohort(runner, records, basis)
    strata = cohort.follow_up.strata
    path_strata = np.zeros(len(records), int) if strata is None else strata.of_paths(records)
    batches = [
        Batch.of(runner, next(batches_of(subcohort.data)), cohort.overview.processes)
        for subcohort in cohort.follow_up.subcohorts
    ]
    clocks = list(map(_with_log_weights, batches[0].with_coding(cohort.grids().clocks)))
    tables = stacked(
        batch_total(runner, batch.feed(TABLES_FOOTPRINT), TABLES, stratum_clocks)
        for batch, stratum_clocks in zip(batches, clocks, strict=True)
    )

    influence = np.zeros((len(records), len(components)))
    for component in np.flatnonzero(eigenvalues):
        eigenvalue, gradient = runner.run(
            eigenvalue_and_gradient, tables, components[component], stacked(clocks), cohort.features
        )
        if not np.isclose(eigenvalue, eigenvalues[component], rtol=EIGENVALUE_TOLERANCE):
            raise DataError(
                "With unknown time, an individual's influence depends on all the others, and these are not the "
                "paths of the fit.",
                "Give all the paths of the fit as one cohort, and choose rows of the result.",
            )
        for stratum, batch in enumerate(batches):
            inputs = jax.tree.map(itemgetter(stratum), gradient), clocks[stratum]
            feed = batch.feed(TABLES_FOOTPRINT)
            in_stratum = per_path(runner, feed, censored_influence, inputs, np.empty(len(batch.records)))
            influence[path_strata == stratum, component] = in_stratum
    return influence
