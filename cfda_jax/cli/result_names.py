"""The files that each command may write."""

from argparse import Namespace

REPORT = "report.html"
MODEL = "model.cfda"
TYPOLOGY = "types.cfda"
WARD = "ward.cfda"

_COMPONENT_FILES = ("eigenvalues.csv", "scores.csv", MODEL)
_TYPE_TABLES = ("labels.csv", "types.csv")
_TYPE_FILES = (*_TYPE_TABLES, TYPOLOGY, WARD, "membership.csv")
_MIXTURE_FILES = ("parameters.csv", "selection.csv", "posterior.csv")
_LOG_FILES = ("waits.csv", "routes.csv", "endings.csv")
_ESTIMATE_FILES = ("standard_errors.csv", "expected_time.csv", MODEL)

_ALWAYS = {
    "describe": ("time_spent.csv", "states.csv"),
    "encode": (*_COMPONENT_FILES, "encodings.csv"),
    "mfpca": (*_COMPONENT_FILES, "eigenfunctions.csv", "importance.csv", "mean.csv"),
    "compare": ("anova.csv", "totals.csv", "effects.csv", "differences.csv", MODEL),
    "predict": ("effects.csv", "predictions.csv", "skill.csv", MODEL),
    "forecast": ("open_cases.csv", "backlog.csv", MODEL),
    "chain": ("rates.csv", MODEL),
    "mixture": (*_MIXTURE_FILES, "labels.csv", MODEL),
    "transform": (),
    "demo": (
        *_COMPONENT_FILES,
        "encodings.csv",
        *_MIXTURE_FILES,
        "mixture_labels.csv",
        "hazards.csv",
        "mixture.cfda",
        *_LOG_FILES,
    ),
}
# These depend on the data, the flags or the model.
_SOMETIMES = {
    "describe": (
        "transitions.csv",
        "state_probabilities.csv",
        "time_to.csv",
        "by_period.csv",
        *_LOG_FILES,
        *_ESTIMATE_FILES,
    ),
    "encode": _TYPE_FILES,
    "mfpca": (*_TYPE_FILES, "outlyingness.csv"),
    "compare": ("time_to.csv",),
    "predict": ("covariate_effects.csv", "jump_effects.csv"),
    "forecast": ("back_test.csv",),
    "chain": ("hazard_ratios.csv", "misclassification.csv", "true_states.csv", "first_passage.csv"),
    "mixture": ("hazards.csv", "membership.csv"),
    "transform": (
        "scores.csv",
        "outlyingness.csv",
        "labels.csv",
        "posterior.csv",
        "predictions.csv",
        "true_states.csv",
    ),
    "demo": (*_TYPE_TABLES, TYPOLOGY, WARD),
}


def possible_names(command: str) -> set[str]:
    """Give all the files that a command may write, and so the only ones that it may remove."""
    return {*_ALWAYS[command], *_SOMETIMES[command], REPORT}


def certain_names(flags: Namespace) -> list[str]:
    """List the files that a command will write whatever its data hold."""
    names = list(_ALWAYS[flags.command])
    if flags.command != "transform" and not flags.no_report:
        names.append(REPORT)
    if flags.command in ("encode", "mfpca", "demo") and flags.clusters is not None:
        names += [*_TYPE_TABLES, WARD if flags.ward else TYPOLOGY]
        if getattr(flags, "membership", None):
            names.append("membership.csv")
    return names
