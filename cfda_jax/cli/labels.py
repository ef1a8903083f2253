"""The states, columns and jumps that a flag names. A flag is text, and a cohort's labels may be numbers."""

from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import check_known
from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.options import normalised

_JUMP_SEPARATORS = "->"


def state_named(text: str, paths: Trajectories) -> Label:
    """Find the state that prints as this text. If there is none, give the text, for its user to refuse or to add."""
    for state in paths.states:
        if str(state) == text:
            return state
    return text


def states_named(texts: list[str] | None, paths: Trajectories) -> list[Label]:
    """Find the states of a flag, which may not have been given."""
    return [state_named(text, paths) for text in texts or ()]


def done_named(texts: list[str] | None, paths: Trajectories) -> list[Label]:
    """Find the states of --done, and refuse any that the paths do not have."""
    states = states_named(texts, paths)
    check_known(records_as_read(paths), states, "--done")
    return states


def column_named(text: str, paths: Trajectories) -> Label:
    """Find the covariate or the id column that the reader would take this text for. If there is none, give the text."""
    for name in (*paths.covariates.columns, *paths.ids.names, *paths.changing.columns):
        if normalised(name) == normalised(text):
            return name
    return text


def jump_named(text: str, paths: Trajectories, flag: str) -> tuple[Label, Label]:
    """Find the pair of states in FROM-TO or FROM>TO. Labels may hold hyphens themselves, so each split is tried."""
    jumps = []
    for position, letter in enumerate(text):
        if letter in _JUMP_SEPARATORS:
            before = state_named(text[:position].strip(), paths)
            after = state_named(text[position + 1 :].strip(), paths)
            if before in paths.states and after in paths.states:
                jumps.append((before, after))
    if len(jumps) != 1:
        raise DataError(
            f"{flag} has {show(text)}, which is not one pair of the states {listing(paths.states, 12)}.",
            "Give FROM-TO, or FROM>TO.",
        )
    return jumps[0]


def jumps_named(texts: list[str] | None, paths: Trajectories, flag: str) -> list[tuple[Label, Label]] | None:
    """Find the jumps of a flag, or give None if it was not given."""
    if texts is None:
        return None
    return [jump_named(text, paths, flag) for text in texts]
