"""Several functional components of the same individuals."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.curves.base import Curves, Individuals
from cfda_jax.data.aliases import Label, Rows
from cfda_jax.data.selection import align
from cfda_jax.errors import DataError, show

Component: TypeAlias = Curves | Trajectories


class MultivariateCurves(Individuals):
    """Curves, images and `Trajectories` of the same individuals, each on its own domain.

    They are matched by id, and held in the order of the first. Square brackets choose individuals.

    Parameters
    ----------
    components : dict or list
        The components by name. Those of a list are named 0, 1, and so on.

    Examples
    --------
    >>> from cfda_jax.curves import brownian
    >>> len(MultivariateCurves({"a": brownian(5, random_state=0), "b": brownian(5, random_state=1)})[:2])
    2
    """

    def __init__(self, components: Any) -> None:
        by_name = _checked_components(components)
        first_component = next(iter(by_name.values()))
        self.ids = first_component.ids
        self.components: dict[Label, Any] = {}
        for name, component in by_name.items():
            if not component.ids.equals(self.ids):
                component = component[align(self.ids, component.ids, f"Component {name}")]
            self.components[name] = component

    def _take(self, rows: Rows) -> Self:
        return type(self)({name: component[rows] for name, component in self.components.items()})

    def __repr__(self) -> str:
        return f"MultivariateCurves({self.components!r})"


Multivariate: TypeAlias = MultivariateCurves | Component | Mapping[Label, Component] | Sequence[Component]


def _checked_components(components: Any) -> dict[Label, Component]:
    """Give one component, a list or a dict of them as a dict, and raise if it is empty or holds anything else."""
    if isinstance(components, Curves | Trajectories):
        components = [components]
    if not isinstance(components, Mapping | list | tuple) or not len(components):
        raise DataError("There are no components.", "Give a list or a dict of curves, images or Trajectories.")
    by_name = dict(components if isinstance(components, Mapping) else enumerate(components))
    for name, component in by_name.items():
        if not isinstance(component, Curves | Trajectories):
            raise DataError(
                f"Component {show(name)} is a {type(component).__name__}.",
                "Give DenseCurves, IrregularCurves or Trajectories.",
            )
    return by_name


def as_multivariate(data: Multivariate) -> MultivariateCurves:
    """Wrap one component, a list or a dict of them, unless that has been done."""
    return data if isinstance(data, MultivariateCurves) else MultivariateCurves(data)


def categorical_components(data: MultivariateCurves) -> list[Trajectories]:
    """Give the components that are paths between states."""
    return [component for component in data.components.values() if isinstance(component, Trajectories)]


def case_weights(data: MultivariateCurves) -> np.ndarray | None:
    """Give the case weights of the categorical components, or None if all are 1. Raise if two sets of them differ."""
    weight_sets = [paths.weights for paths in categorical_components(data) if (paths.weights != 1).any()]
    if not weight_sets:
        return None
    if any((weights != weight_sets[0]).any() for weights in weight_sets):
        raise DataError("The categorical components have different case weights.", "Give them the same, or only one.")
    return weight_sets[0]
