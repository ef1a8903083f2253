"""How many coefficients a model may have."""

import numpy as np

from cfda_jax.basis.base import BoundBasis
from cfda_jax.errors import DataError

MAX_FEATURES = 4096
# Below this, an eigenvalue of the functions' correlations is rounding.
LEAST_INDEPENDENCE = 1e-13


def check_size(n_states: int, n_basis: int) -> None:
    if n_states * n_basis > MAX_FEATURES:
        raise DataError(
            f"{n_states:,} states x {n_basis:,} basis functions are {n_states * n_basis:,} coefficients, "
            f"and the limit is {MAX_FEATURES:,}.",
            f"Use at most {MAX_FEATURES // n_states} basis functions, or merge states with paths.recode.",
            f"Give --basis at most {MAX_FEATURES // n_states} functions, or merge states in the file.",
        )


def whitening_of(basis: BoundBasis) -> np.ndarray:
    """The matrix that makes the functions orthonormal."""
    gram = np.asarray(basis.gram())
    units = np.sqrt(np.diagonal(gram))
    if not units.all() or np.linalg.eigvalsh(gram / np.outer(units, units))[0] < LEAST_INDEPENDENCE:
        raise DataError("Some basis functions follow from the others, or are 0.", "Give fewer, or more unlike ones.")
    return np.linalg.inv(np.linalg.cholesky(gram))
