"""The files that each command may write."""

from argparse import Namespace

REPORT = "report.html"
_OF_COMPONENTS = "eigenvalues.csv", "scores.csv", "model.cfda"
_OF_WARD = "labels.csv", "ward.cfda"
_OF_MIXTURES = "parameters.csv", "selection.csv", "labels.csv", "posterior.csv"
_OF_LOGS = "waits.csv", "routes.csv", "endings.csv"

_ALWAYS = {
    "describe": ("time_spent.csv", "states.csv"),
    "encode": (*_OF_COMPONENTS, "encodings.csv"),
    "mfpca": (*_OF_COMPONENTS, "eigenfunctions.csv", "importance.csv", "mean.csv"),
    "compare": ("anova.csv", "effects.csv", "differences.csv", "model.cfda"),
    "predict": ("effects.csv", "predictions.csv", "skill.csv", "model.cfda"),
    "chain": ("rates.csv", "model.cfda"),
    "mixture": (*_OF_MIXTURES, "model.cfda"),
    "transform": (),
    "demo": (*_OF_COMPONENTS, "encodings.csv", *_OF_MIXTURES, "hazards.csv", "mixture.cfda", *_OF_LOGS),
}
# These depend on the data, the flags or the model.
_SOMETIMES = {
    "describe": (
        *("transitions.csv", "state_probabilities.csv", *_OF_LOGS),
        *("standard_errors.csv", "expected_time.csv", "model.cfda"),
    ),
    "encode": _OF_WARD,
    "mfpca": (*_OF_WARD, "outlyingness.csv"),
    "compare": (),
    "predict": ("covariate_effects.csv",),
    "chain": ("hazard_ratios.csv", "misclassification.csv", "true_states.csv", "first_passage.csv"),
    "mixture": ("hazards.csv", "membership.csv"),
    "transform": (
        *("scores.csv", "outlyingness.csv", "labels.csv", "posterior.csv"),
        *("predictions.csv", "true_states.csv"),
    ),
    "demo": (),
}


def possible_names(command: str) -> set[str]:
    return {*_ALWAYS[command], *_SOMETIMES[command], REPORT}


def certain_names(flags: Namespace) -> list[str]:
    """List the files that a command will write whatever its data hold."""
    names = list(_ALWAYS[flags.command])
    if flags.command != "transform" and not flags.no_report:
        names.append(REPORT)
    if flags.command in ("encode", "mfpca") and flags.clusters is not None:
        names += _OF_WARD
    return names
