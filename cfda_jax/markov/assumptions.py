"""Checks for cohorts on which a Markov model would give a wrong answer in silence."""

from collections.abc import Collection
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfda_jax.data.aliases import Label
from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sources import peek_batches
from cfda_jax.engine.totals import list_over_batches
from cfda_jax.errors import DataError, listing, show, warn

# A warning names so many jumps at most.
MAX_NAMED_JUMPS = 5


def _censoring_covariates(batches: list[Records]) -> list[str]:
    """Name the covariates on which the user has said that being observed depends."""
    censorings = list_over_batches(lambda records: records.censoring if records else None, batches)
    names: list[Label] = []
    for censoring in censorings:
        if censoring:
            names += censoring.depends_on
    return [str(name) for name in dict.fromkeys(names)]


def checked_follow_up(data: Any, covariates: Collection[str], parameter: str) -> Any:
    """Give the data back unread, or raise if being observed depends on a covariate that a formula lacks.

    The formula has these `covariates`, and is the model's `parameter` of this name.
    """
    leading_batches, data = peek_batches(data)
    omitted = [name for name in _censoring_covariates(leading_batches) if name not in covariates]
    if omitted:
        terms = " + ".join([*covariates, *omitted])
        raise DataError(
            f"Being observed may depend on {listing(omitted)}, which this model lacks. If the rates depend on that "
            "too, they would lean towards those who were followed for longest.",
            f"Give {parameter}={show(terms)}. If the rates do not depend on it, use paths.censor without depends_on.",
            f"Give --{parameter} {show(terms)}. If the rates do not depend on it, leave out --censor-depends-on.",
        )
    return data


class DropOutCheck:
    """A check of whether exactly timed paths end as drop-outs do, which is made while a fit reads them."""

    def __init__(self) -> None:
        self._drop_outs: DropOuts | None = None

    def observe(self, records: Records) -> None:
        """Take in a batch."""
        if self._drop_outs is not None:
            self._drop_outs.observe(records)
            return
        first_batch = cached_if_resident(records, "drop-outs", None, partial(_drop_outs_in, records))
        # Later batches are added to a copy, so that the cached summary stays that of its own batch.
        self._drop_outs = deepcopy(first_batch)

    def check(self) -> None:
        """Raise if it is doubtful why the paths end."""
        if self._drop_outs is not None:
            self._drop_outs.refuse_if_doubtful()


def _drop_outs_in(records: Records) -> DropOuts:
    drop_outs = DropOuts()
    drop_outs.observe(records)
    return drop_outs


def warn_of_new_jumps(records: Records, is_new: Bool[np.ndarray, "from to"]) -> None:
    """Warn of the jumps that these paths make and that the fit never saw, if `is_new` marks any."""
    if not is_new.any():
        return
    previous_codes = np.roll(records.codes, 1)
    follows_a_state = ~run_starts(records.owners) & (np.minimum(previous_codes, records.codes) >= 0)
    owners = records.owners_of(follows_a_state & is_new[previous_codes, records.codes])
    jumps = [
        f"{show(records.states[origin])} to {show(records.states[target])}"
        for origin, target in np.argwhere(is_new)[:MAX_NAMED_JUMPS]
    ]
    warn(
        f"{len(owners):,} paths make a jump that the fit never saw: from {'; '.join(jumps)} "
        f"({records.name(owners)}). The model gives it no chance, so their log-likelihood holds an arbitrary penalty, "
        "and their cluster rests on the rest of their path. Check these paths, or fit again with them."
    )
