"""The parameters that several models take, made from the flags."""

from argparse import Namespace
from typing import Any

import cfda_jax as cf
from cfda_jax.cli.labels import jumps_named, states_named
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.engine.compute import Compute
from cfda_jax.errors import DataError, show


def compute_from(flags: Namespace, default_dtype: str = "float64") -> Compute:
    """Give a model's `compute`."""
    return Compute(flags.dtype or default_dtype, flags.device, flags.memory)


def missing_from(flags: Namespace) -> str:
    """Give a model's `missing`, which says what becomes of those who lack a covariate."""
    return "drop" if flags.drop_missing else "raise"


def word_or_numbers(text: str) -> str | list[str]:
    """Split a flag that is either a word or a list of numbers. The model converts and checks these."""
    return text if text.isalpha() else text.split(",")


def basis_from(flags: Namespace) -> Any:
    """Give a model's `basis`, from --basis FAMILY:SIZE and --knots."""
    families: dict[str, Any] = {
        "bspline": cf.BSpline,
        "fourier": cf.Fourier,
        "polynomial": cf.Polynomial,
        "step": cf.Step,
    }
    family, *sizes = flags.basis.lower().split(":")
    # B-splines take a size and an order, and have defaults for both.
    has_right_count = len(sizes) <= 2 if family == "bspline" else len(sizes) == 1
    if family not in families or not has_right_count or not all(size.isdecimal() for size in sizes):
        raise DataError(f"--basis is {show(flags.basis)}.", "Give bspline:10, fourier:5, polynomial:4 or step:20.")
    basis = families[family](*map(int, sizes))
    if flags.knots is None:
        return basis
    if family != "bspline":
        raise DataError("--knots goes with B-splines.", "Give --basis bspline, or leave --knots out.")
    return basis.set_params(knots=word_or_numbers(flags.knots))


def markov_settings(flags: Namespace, paths: Trajectories) -> dict[str, Any]:
    """Give the parameters that a chain and a mixture share."""
    if flags.exact_states and flags.observation == "exact":
        raise DataError("--exact-states is for visits, and with --exact-times all jumps are dated.", "Give only one.")
    return {
        "observation": flags.observation,
        "errors": flags.errors,
        "allowed": jumps_named(flags.allowed, paths, "--allowed"),
        "exact_states": states_named(flags.exact_states, paths),
    }
