"""What the summaries of several commands share: tables as text and as JSON, and a model's choices."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cfda_jax.cli.results import Results
from cfda_jax.data.aliases import Label
from cfda_jax.report import choices

if TYPE_CHECKING:
    from cfda_jax.markov.chain.model import MarkovChain
    from cfda_jax.markov.mixture.model import MarkovMixture


def table_text(table: pd.DataFrame, number_format: str) -> str:
    """Lay out a table for the terminal, with its floats in a format such as ".4g"."""
    return table.to_string(float_format=lambda number: format(number, number_format))


def json_rows(table: pd.DataFrame) -> list[dict[Label, object]]:
    """Give the rows of a table of numbers with their labels. JSON has no infinity and no NaN, so these become None."""
    finite = table.astype(object).where(np.isfinite(table), None)
    return finite.reset_index().to_dict("records")


def say_design_unit(unit: Label, results: Results) -> None:
    """Say which paths a model has not taken as independent."""
    results.facts["design_unit"] = unit
    results.lines += choices.design_unit(unit)


def say_observation(model: "MarkovChain | MarkovMixture", results: Results) -> None:
    """Say whether a model has taken the records as exact times or as visits."""
    results.facts["observation"] = model.observation_
    results.lines += choices.observation(model)


def say_errors(model: "MarkovChain | MarkovMixture", results: Results) -> None:
    """Say which kind of standard errors a model has, and for which units."""
    results.facts["errors"] = model.errors_
    results.lines += choices.standard_errors(model)
    say_design_unit(model.unit_, results)
