"""What a report says and shows of a predictor."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import is_classifier

import cfda_jax.plot as plot
from cfda_jax.data.time_text import instant_text, length_text
from cfda_jax.errors import show
from cfda_jax.prediction.jump_evidence import JumpEvidence, JumpFinding
from cfda_jax.prediction.jumps import NO_STATE_LABEL
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import Skill
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.evidence import ALPHA
from cfda_jax.report.phrases import state_text, unit_text
from cfda_jax.wording import percent

# The model is said to predict if its loss is below the constant guess's by so many standard errors.
CLEAR_GAIN = 2.0
MAX_DRAWN_CLASSES = 12
# The strongest effects are sought at so many even times.
N_TIMES = 201
# The strongest effect of one sign is told if it has this share of the strongest of either.
MIN_TOLD_SHARE = 0.2
# An effect is told for a stay of which about so many fill the window.
STAYS_PER_WINDOW = 20
MAX_NAMED_JUMPS = 3


def _beats_constant_guess(skill: Skill) -> bool:
    return skill.gain > CLEAR_GAIN * skill.gain_error


def _do_jumps_add(jumps: JumpEvidence | None) -> bool:
    return jumps is not None and jumps.gain > CLEAR_GAIN * jumps.gain_error


def _does_time_predict(skill: Skill, jumps: JumpEvidence | None) -> bool:
    """Tell whether the effects of time may be interpreted. They may not if the jumps alone account for the skill."""
    return _beats_constant_guess(skill) and (jumps is None or _beats_constant_guess(jumps.skill_without))


def _clear_jumps(skill: Skill, jumps: JumpEvidence | None) -> list[JumpFinding]:
    """List the jumps that may be named. The model must predict, the jumps must add to that, and each must hold up."""
    if jumps is None or not _beats_constant_guess(skill) or not _do_jumps_add(jumps):
        return []
    return [finding for finding in jumps.findings if finding.p_value <= ALPHA]


def findings(model: Predictor, outcome: str, skill: Skill, jumps: JumpEvidence | None) -> Iterator[str]:
    """Say how well the model predicts those who were held out and, if it does, what matters most."""
    yield _skill_sentence(model, outcome, skill)
    if not _beats_constant_guess(skill):
        yield f"For {outcome} that is no clear gain over the constant guess, so the effects are not interpreted."
        return
    predictors = f"The paths, together with {model.formula}," if model.formula else "The paths"
    loss = "log loss" if is_classifier(model) else "mean squared error"
    yield (
        f"{predictors} predict {outcome} better than a constant guess: the {loss} is lower by {skill.gain:.2g} "
        f"(standard error {skill.gain_error:.2g})."
    )
    if model.jumps:
        yield from _jump_sentences(model, outcome, skill, jumps, loss)
    has_one_score = len(model.coefficients_) == 1
    if not _does_time_predict(skill, jumps):
        yield "By itself, the time in each state gives no clear gain, so its effects are not interpreted."
    elif has_one_score and np.any(model.coefficients_):
        yield _strongest_effects_sentence(model, outcome)


def _jump_sentences(
    model: Predictor, outcome: str, skill: Skill, jumps: JumpEvidence | None, loss: str
) -> Iterator[str]:
    """Say what the counts of the jumps add to the time in each state, and name those that matter."""
    if jumps is None or not _do_jumps_add(jumps):
        yield "How often the paths jump adds nothing clear to the time in each state, so no jump is named."
        return
    gain = (
        f"How often the paths jump matters: the {loss} is lower by {jumps.gain:.2g} (standard error "
        f"{jumps.gain_error:.2g}) than with the time in each state alone."
    )
    named = _clear_jumps(skill, jumps)[:MAX_NAMED_JUMPS]
    if not named:
        yield f"{gain} No single jump stands out."
        return
    yield gain
    sentences = " ".join(_jump_sentence(finding, outcome) for finding in named)
    yield (
        f"{sentences} Such a size is an association with all else equal, and is shrunk towards none. Jumps that go "
        "together share their effect."
    )


def _jump_text(finding: JumpFinding) -> str:
    """Word a number of jumps, such as "12 jumps from 'N2' to 'W'"."""
    plural = "" if finding.many == 1 else "s"
    if finding.source == NO_STATE_LABEL:
        return f"{finding.many:,} onset{plural} of {state_text(finding.target)}"
    if finding.target == NO_STATE_LABEL:
        return f"{finding.many:,} ending{plural} of {state_text(finding.source)}"
    return f"{finding.many:,} jump{plural} from {state_text(finding.source)} to {state_text(finding.target)}"


def _jump_sentence(finding: JumpFinding, outcome: str) -> str:
    counts = f"With {_jump_text(finding)} instead of {finding.few or 'none'}"
    direction = "higher" if finding.change > 0 else "lower"
    if finding.classes is None:
        return f"{counts}, the predicted {outcome} is {direction} by {abs(finding.change):.3g}."
    # The likelier class comes first, so that the odds ratio is above 1.
    likelier, other = finding.classes if finding.change > 0 else finding.classes[::-1]
    odds = f"the odds that {outcome} is {show(likelier)} rather than {show(other)}"
    return f"{counts}, {odds} are {np.exp(abs(finding.change)):.3g} times as high."


def _jump_table(named: list[JumpFinding]) -> pd.DataFrame:
    rows = []
    for finding in named:
        row: dict[str, object] = {
            "from": finding.source,
            "to": finding.target,
            "few": finding.few,
            "many": finding.many,
        }
        if finding.classes is None:
            row["change"] = finding.change
        else:
            row["odds of"], row["against"] = finding.classes
            row["odds ratio"] = np.exp(finding.change)
        rows.append(row)
    return pd.DataFrame(rows).set_index(["from", "to"])


def _skill_sentence(model: Predictor, outcome: str, skill: Skill) -> str:
    if model.unit_ is None:
        held_out = "individuals who were held out"
    else:
        held_out = f"paths whose whole {unit_text(model.unit_)} was held out"
    if is_classifier(model):
        accuracy, constant_accuracy = skill.table.loc["accuracy"]
        return (
            f"On {held_out}, the model gets {outcome} right for {accuracy:.1%}, and always guessing the commonest "
            f"class for {constant_accuracy:.1%}."
        )
    error, constant_error = skill.table.loc["root mean squared error"]
    r_squared, _ = skill.table.loc["R squared"]
    return (
        f"On {held_out}, the model misses {outcome} by {error:.3g} (root mean square), and always guessing the mean "
        f"by {constant_error:.3g}. It predicts {percent(max(r_squared, 0))} of the variance."
    )


def _strongest_effects_sentence(model: Predictor, outcome: str) -> str:
    """Say which stay raises a model's only score most, and which lowers it most."""
    start, end = model.basis_.window
    times = np.linspace(start, end, N_TIMES)
    curves = model.effect_curves(times)
    (effects,) = curves.effects
    # An effect sets individuals apart in proportion to the variance of its state's indicator.
    strengths = effects * curves.probabilities * (1 - curves.probabilities)
    least_told = MIN_TOLD_SHARE * np.abs(strengths).max()
    stay_length = float(f"{model.basis_.length / STAYS_PER_WINDOW:.1g}")

    phrases = []
    for verb, signed_strengths in (("raises", strengths), ("lowers", -strengths)):
        row, code = np.unravel_index(signed_strengths.argmax(), strengths.shape)
        if signed_strengths[row, code] > least_told:
            when = instant_text(float(times[row]), model.time_scale_)
            size = abs(effects[row, code]) * stay_length
            phrases.append(f"in {state_text(model.states_[code])} around {when} {verb} it by about {size:.2g}")

    if is_classifier(model):
        score = f"the log odds that {outcome} is {show(curves.score_names[0])}"
    else:
        score = f"the predicted {outcome}"
    return (
        f"As for {score}: compared with what the cohort does at that time, a stay of "
        f"{length_text(stay_length, model.time_scale_)} {', and one '.join(phrases)}. Of the effects of time, these "
        "set the individuals apart most. They are associations, which need not be causes."
    )


def section(model: Predictor, outcome: str, skill: Skill, jumps: JumpEvidence | None) -> Iterator[Block]:
    """Yield the model's skill, and the effects of the jumps, of the states and of any covariates."""
    caption = "Each individual was predicted by a model that was fitted without their fifth of the cohort."
    yield table("How well it predicts", caption, skill.table)
    if skill.confusion is not None:
        yield table("Right and wrong", f"From the row's true {outcome} to the column's predicted one.", skill.confusion)
    if named := _clear_jumps(skill, jumps):
        caption = (
            "What many jumps instead of few do to the prediction, all else equal. The two counts are about the "
            "cohort's quartiles. jump_effects.csv has all the jumps."
        )
        yield table("The jumps that matter", caption, _jump_table(named))
    if len(model.coefficients_) <= MAX_DRAWN_CLASSES:
        caption = (
            "Time in a state raises the prediction where its curve is above 0. A thin line rests on few individuals."
        )
        if not _does_time_predict(skill, jumps):
            caption += " Time in the states is not shown to predict, so these shapes may be chance."
        yield picture("What time in each state is worth", caption, plot.effects(model))
    if model.formula:
        yield table("Covariates", "What one unit of each term adds, beside the path.", model.covariate_effects_)
