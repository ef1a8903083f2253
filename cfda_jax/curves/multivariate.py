"""Several functional components of the same individuals."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.curves.containers import Curves, Individuals
from cfda_jax.data.aliases import Label, Rows
from cfda_jax.data.selection import align
from cfda_jax.errors import DataError, show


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
        if isinstance(components, Curves | Trajectories):
            components = [components]
        if not isinstance(components, Mapping | list | tuple) or not len(components):
            raise DataError("There are no components.", "Give a list or a dict of curves, images or Trajectories.")
        named = dict(components if isinstance(components, Mapping) else enumerate(components))
        for name, own in named.items():
            if not isinstance(own, Curves | Trajectories):
                raise DataError(
                    f"Component {show(name)} is a {type(own).__name__}.",
                    "Give DenseCurves, IrregularCurves or Trajectories.",
                )
        self.ids = next(iter(named.values())).ids
        self.components: dict[Label, Any] = {
            name: own if own.ids.equals(self.ids) else own[align(self.ids, own.ids, f"Component {name}")]
            for name, own in named.items()
        }

    def _take(self, rows: Rows) -> Self:
        return type(self)({name: own[rows] for name, own in self.components.items()})

    def __repr__(self) -> str:
        return f"MultivariateCurves({self.components!r})"


Component: TypeAlias = Curves | Trajectories
Multivariate: TypeAlias = MultivariateCurves | Component | Mapping[Label, Component] | Sequence[Component]


def as_multivariate(data: Multivariate) -> MultivariateCurves:
    return data if isinstance(data, MultivariateCurves) else MultivariateCurves(data)
