"""Preprocessing: whitening, and a recipe for each kind of data."""

from ._clr import recipe_clr
from ._counts import recipe_counts
from ._interaction import recipe_interaction
from ._microarray import recipe_microarray
from ._responses import recipe_responses
from ._whiten import whiten

__all__ = ["recipe_clr", "recipe_counts", "recipe_interaction", "recipe_microarray", "recipe_responses", "whiten"]
