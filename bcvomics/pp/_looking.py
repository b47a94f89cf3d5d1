"""Look at a recipe's input, since what does not belong is harder to tell once it is scaled and logged."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..core.advice.values.excerpt import MOST_ROWS, Excerpt, evenly, look
from ..core.matrix import blocks
from ..core.notices import Notice


def alerts_on_input(adata: AnnData, matrix: Any) -> list[Notice]:
    """Missing codes, and columns or rows that are not data."""
    rows = evenly(matrix.shape[0], MOST_ROWS)
    block = blocks.as_block(matrix[rows])
    means = np.asarray(block.mean(axis=0)).ravel()
    spread = np.nan_to_num(np.asarray(blocks.squared(block).mean(axis=0)).ravel() - means**2, nan=1.0)
    return look(Excerpt.of(block, rows, spread, adata.obs_names, adata.var_names), units_matter=False).alerts
