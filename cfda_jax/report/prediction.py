"""What a report says about a predictor."""

from collections.abc import Iterator

import numpy as np

import cfda_jax.plot as plot
from cfda_jax.data.time_text import instant_text, length_text
from cfda_jax.errors import show
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import Skill
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.findings import state_text
from cfda_jax.report.taken import unit_text
from cfda_jax.wording import percent

# The model is said to predict if its loss is below the constant guess's by so many standard errors.
CLEAR_GAIN = 2.0
MAX_DRAWN_CLASSES = 12


def _predicts(skill: Skill) -> bool:
    return skill.gain > CLEAR_GAIN * skill.gain_error


def _strongest(model: Predictor, outcome: str) -> str:
    times = np.linspace(*model.basis_.window, 201)
    effects, shares, score_names = model.effect_curves(times)
    pulls = effects[0] * shares * (1 - shares)
    length = float(f"{model.basis_.length / 20:.1g}")
    parts = []
    for sign, word in ((1, "raises"), (-1, "lowers")):
        place, code = np.unravel_index((sign * pulls).argmax(), pulls.shape)
        if sign * pulls[place, code] > 0.2 * np.abs(pulls).max():
            when = instant_text(float(times[place]), model.time_scale_)
            size = abs(effects[0, place, code]) * length
            parts.append(f"in {state_text(model.states_[code])} around {when} {word} it by about {size:.2g}")
    subject = f"the predicted {outcome}"
    if hasattr(model, "classes_"):
        subject = f"the log odds that {outcome} is {show(score_names[0])}"
    return (
        f"As for {subject}: compared with what the cohort does at that time, a stay of "
        f"{length_text(length, model.time_scale_)} {', and one '.join(parts)}. These effects set the individuals apart "
        "most. They are associations, which need not be causes."
    )


def findings(model: Predictor, outcome: str, skill: Skill) -> Iterator[str]:
    (ours, constant), (second, _) = skill.table.to_numpy()
    whom = "individuals who were held out"
    if model.unit_ is not None:
        whom = f"paths whose whole {unit_text(model.unit_)} was held out"
    if skill.confusion is None:
        yield (
            f"On {whom}, the model misses {outcome} by {ours:.3g} (root mean square), and always guessing the mean by "
            f"{constant:.3g}. It predicts {percent(max(second, 0))} of the variance."
        )
    else:
        yield (
            f"On {whom}, the model gets {outcome} right for {ours:.1%}, and always guessing the commonest class for "
            f"{constant:.1%}."
        )
    if not _predicts(skill):
        yield f"For {outcome} that is no clear gain over the constant guess, so the effects are not interpreted."
    else:
        also = f", together with {model.formula}," * bool(model.formula)
        measure = "mean squared error" if skill.confusion is None else "log loss"
        yield (
            f"The paths{also} predict {outcome} better than a constant guess: the {measure} is lower by "
            f"{skill.gain:.2g} (standard error {skill.gain_error:.2g})."
        )
        if len(model.coefficients_) == 1 and np.any(model.coefficients_):
            yield _strongest(model, outcome)


def section(model: Predictor, outcome: str, skill: Skill) -> Iterator[Block]:
    reading = "Each individual was predicted by a model that was fitted without their fifth of the cohort."
    yield table("How well it predicts", reading, skill.table)
    if skill.confusion is not None:
        yield table("Right and wrong", f"From the row's true {outcome} to the column's predicted one.", skill.confusion)
    if len(model.coefficients_) <= MAX_DRAWN_CLASSES:
        reading = (
            "Time in a state raises the prediction where its curve is above 0. A thin line rests on few individuals."
        )
        caution = "" if _predicts(skill) else " The model is not shown to predict, so these shapes may be chance."
        yield picture("What time in each state is worth", reading + caution, plot.effects(model))
    if model.formula:
        yield table("Covariates", "What one unit of each term adds, beside the path.", model.covariate_effects_)
