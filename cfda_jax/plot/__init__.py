"""Pictures of cohorts and models, in matplotlib.

Each function returns its axes and shows nothing by itself. Those with one panel take `ax=`. A state has the same colour
in every picture, and `colors=` maps states to other colours.
"""

from cfda_jax.imports import attach_public_names

# Names load on first use, so that one picture does not wait for the models that the others draw.
__getattr__, __dir__, __all__ = attach_public_names(__name__, __file__)
