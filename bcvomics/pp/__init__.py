"""Preprocessing: whitening, and a recipe for each kind of data."""

from ._omics import recipe_clr, recipe_counts, recipe_microarray
from ._tables import recipe_interaction, recipe_responses
from ._whiten import whiten

__all__ = ["recipe_clr", "recipe_counts", "recipe_interaction", "recipe_microarray", "recipe_responses", "whiten"]
