"""What a report says about a predictor."""

from collections.abc import Iterator

import numpy as np

import cfda_jax.plot as plot
from cfda_jax.data.time_text import moment_text
from cfda_jax.errors import show
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import Skill
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.wording import joined

# The model is said to predict if its loss is below the constant guess's by so many standard errors.
CLEAR_GAIN = 2.0
MAX_DRAWN_CLASSES = 12


def _predicts(skill: Skill) -> bool:
    return skill.gain > CLEAR_GAIN * skill.gain_error


def _strongest(model: Predictor) -> str:
    times, effects, shares = model._curves(201)
    pulls = effects[0] * shares * (1 - shares)
    parts = []
    for sign, word in ((1, "raises"), (-1, "lowers")):
        time, code = np.unravel_index((sign * pulls).argmax(), pulls.shape)
        if sign * pulls[time, code] > 0.2 * np.abs(pulls).max():
            parts.append(
                f"time in {show(model.states_[code])} around {moment_text(times[time], model._scale)} {word} it most"
            )
    subject = f"the chance of {show(model._score_names[0])}" if hasattr(model, "classes_") else "the prediction"
    weighed = "That weighs each effect by how far individuals differ in being in the state."
    return f"As for {subject}, {joined(parts)}. {weighed} These are associations, which need not be causes."


def findings(model: Predictor, outcome: str, skill: Skill) -> Iterator[str]:
    (ours, constant), (second, _) = skill.table.to_numpy()
    if skill.confusion is None:
        yield (
            f"On individuals who were held out, the model misses {outcome} by {ours:.3g} (root mean square), and "
            f"always guessing the mean by {constant:.3g}. It predicts {max(second, 0):.0%} of the variance."
        )
    else:
        yield (
            f"On individuals who were held out, the model gets {outcome} right for {ours:.1%}, and always guessing the "
            f"commonest class for {constant:.1%}."
        )
    if not _predicts(skill):
        yield "That is no clear gain over the constant guess, so the effects are not interpreted."
    elif len(model.coefficients_) == 1:
        yield _strongest(model)


def section(model: Predictor, outcome: str, skill: Skill) -> Iterator[Block]:
    reading = "Each individual was predicted by a model that was fitted without their fifth of the cohort."
    yield table("How well it predicts", reading, skill.table)
    if skill.confusion is not None:
        yield table("Right and wrong", f"From the row's true {outcome} to the column's predicted one.", skill.confusion)
    if len(model.coefficients_) <= MAX_DRAWN_CLASSES:
        reading = (
            "Time in a state raises the prediction where its curve is above 0. A thin line rests on few individuals."
        )
        caution = "" if _predicts(skill) else " The model hardly predicts, so these shapes may be chance."
        yield picture("What time in each state is worth", reading + caution, plot.effects(model))
    if model.formula:
        yield table("Covariates", "What one unit of each term adds, beside the path.", model.covariate_effects_)
