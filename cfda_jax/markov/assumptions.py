"""Checks for cohorts on which a Markov model would give a wrong answer in silence."""

from collections.abc import Collection
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sources import peek_batches
from cfda_jax.engine.totals import list_over_batches
from cfda_jax.errors import DataError, listing, show, warn


def checked_follow_up(data: Any, covariates: Collection[str], parameter: str) -> Any:
    """Give the data back, unless being observed depends on a covariate that the formula in `parameter` lacks."""
    leading, data = peek_batches(data)
    by_batch = list_over_batches(lambda records: records.censoring if records else None, leading)
    depends_on = [name for censoring in by_batch if censoring for name in censoring.depends_on]
    if omitted := [str(name) for name in dict.fromkeys(depends_on) if str(name) not in covariates]:
        terms = " + ".join([*covariates, *omitted])
        raise DataError(
            f"Being observed may depend on {listing(omitted)}, which this model lacks. If the rates depend on that "
            "too, they would lean towards those who were followed for longest.",
            f"Give {parameter}={show(terms)}. If the rates do not depend on it, use paths.censor without depends_on.",
            f"Give --{parameter} {show(terms)}. If the rates do not depend on it, leave out --censor-depends-on.",
        )
    return data


class DropOutCheck:
    """Tells whether exactly timed paths end as drop-outs do. `observe` sees each batch of a fit."""

    def __init__(self) -> None:
        self._drop_outs: DropOuts | None = None

    def observe(self, records: Records) -> None:
        if self._drop_outs is None:
            self._drop_outs = deepcopy(cached_if_resident(records, "drop-outs", None, partial(_drop_outs_of, records)))
        else:
            self._drop_outs.observe(records)

    def check(self) -> None:
        if self._drop_outs is not None:
            self._drop_outs.refuse_if_doubtful()


def _drop_outs_of(records: Records) -> DropOuts:
    drop_outs = DropOuts()
    drop_outs.observe(records)
    return drop_outs


def warn_of_new_jumps(records: Records, is_new: Bool[np.ndarray, "from to"]) -> None:
    """For the jumps that these paths make, and the fit never saw."""
    if not is_new.any():
        return
    sources = np.roll(records.codes, 1)
    made = ~run_starts(records.owners) & (np.minimum(sources, records.codes) >= 0) & is_new[sources, records.codes]
    owners = records.owners_of(made)
    jumps = [
        f"{show(records.states[before])} to {show(records.states[after])}" for before, after in np.argwhere(is_new)
    ]
    warn(
        f"{len(owners):,} paths make a jump that the fit never saw: from {'; '.join(jumps[:5])} "
        f"({records.name(owners)}). The model gives it no chance, so their log-likelihood holds an arbitrary penalty, "
        "and their cluster rests on the rest of their path. Check these paths, or fit again with them."
    )
