"""The names in the released reference still exist. Each paragraph of names.txt is an owner and its names."""

from functools import reduce
from pathlib import Path

import pytest

import cfda_jax as cf

PARAGRAPHS = dict(text.split(":") for text in Path(__file__).with_name("names.txt").read_text().split("\n\n"))


@pytest.mark.parametrize("dotted_name", PARAGRAPHS)
def test_the_released_names_exist(dotted_name):
    owner = reduce(getattr, dotted_name.split(".")[1:], cf)
    attributes = {*dir(owner), *getattr(owner, "_saved", ()), *getattr(owner, "__dataclass_fields__", ())}
    assert set(PARAGRAPHS[dotted_name].split()) - attributes == set()
