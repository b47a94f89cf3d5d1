"""What `factorize` stores about topics and scales, beyond scores and loadings."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..core.jobs.job import Factors


def clear_themes(adata: AnnData, name: str) -> None:
    """Remove what `write_themes` left under this name."""


def write_themes(adata: AnnData, name: str, fitted: Factors, mask: np.ndarray | None) -> dict[str, Any]:
    """Write the themes' slots, and return the entries to add to `.uns[name + "_factors"]`."""
    return {}
