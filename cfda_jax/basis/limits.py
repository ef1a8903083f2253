"""How many coefficients a model may have."""

from cfda_jax.errors import DataError

MAX_FEATURES = 4096


def check_size(n_states: int, n_basis: int) -> None:
    if n_states * n_basis > MAX_FEATURES:
        raise DataError(
            f"{n_states:,} states x {n_basis:,} basis functions are {n_states * n_basis:,} coefficients, "
            f"and the limit is {MAX_FEATURES:,}.",
            f"Use at most {MAX_FEATURES // n_states} basis functions, or merge states with paths.recode.",
            f"Give --basis at most {MAX_FEATURES // n_states} functions, or merge states in the file.",
        )
