"""`paths.pack()`, which gives the kernels what an estimator would first have found out about unknown time."""

import numpy as np

from cfda_jax.data.censoring import hides_time
from cfda_jax.data.packed import Packed, UnknownTime
from cfda_jax.data.records import Records
from cfda_jax.engine.resident import packed
from cfda_jax.engine.runner import Runner
from cfda_jax.occupation.losses import Losses
from cfda_jax.occupation.survey import Survey
from cfda_jax.occupation.tensors import laid_out, most_bridges


def pack_cohort(runner: Runner, records: Records) -> Packed:
    if not hides_time(records):
        return packed(runner, records)
    survey = Survey.of(records)
    processes = survey.processes
    losses = Losses(runner, alone=True)
    losses.observe(records)
    log_weights, is_evident = losses.estimate(survey)
    unknown = UnknownTime(
        processes.coding(records.open_ends),
        None if survey.times is None else np.union1d(survey.times, survey.window),
        log_weights.knots,
        log_weights.values,
        is_evident,
        tuple(processes.sizes),
        most_bridges(records, processes, survey.window),
    )
    return packed(runner, laid_out(runner, records, processes), unknown)
