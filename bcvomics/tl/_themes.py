"""What `factorize` stores about topics and scales, beyond scores and loadings."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.aims.themes.scales import Scales
from ..core.aims.themes.score import NO_THEME
from ..core.jobs.job import Factors

_VAR_SLOTS = ("theme", "communality", "std")


def clear_themes(adata: AnnData, name: str) -> None:
    """Remove what `write_themes` left under this name."""
    for frame, slots in ((adata.var, _VAR_SLOTS), (adata.obs, ("theme",))):
        for column in (f"{name}_{slot}" for slot in slots):
            if isinstance(frame, pd.DataFrame) and column in frame.columns:
                del frame[column]


def write_themes(
    adata: AnnData, name: str, fitted: Factors, mask: np.ndarray | None, *, rows: np.ndarray | None = None
) -> dict[str, Any]:
    """Write the themes' slots, and return the entries to add to `.uns[name + "_factors"]`.

    Without a `mask` the variables are not those of `.var`, and what is known of each goes among those entries.
    """
    details, rank = fitted.details, fitted.loadings.shape[1]
    if isinstance(details, Scales):
        by_variable = {"theme": details.of_items, "communality": details.communalities, "std": details.std}
        record = {"correlations": details.correlations, "sizes": _sizes(details.of_items, rank)}
    else:
        by_variable, record = {"theme": details.of_terms}, {"sizes": _sizes(details.of_documents, rank)}
        adata.obs[f"{name}_theme"] = _categories(details.of_documents, rows, rank)
    if mask is None:
        return record | by_variable
    adata.var[f"{name}_theme"] = _categories(by_variable.pop("theme"), mask, rank)
    for slot, values in by_variable.items():
        adata.var[f"{name}_{slot}"] = _spread(values, mask, np.nan)
    return record


def _sizes(themes: np.ndarray, rank: int) -> np.ndarray:
    return np.bincount(themes[themes != NO_THEME], minlength=rank)


def _categories(themes: np.ndarray, mask: np.ndarray | None, rank: int) -> pd.Categorical:
    codes = themes if mask is None else _spread(themes, mask, NO_THEME)
    return pd.Categorical.from_codes(codes, pd.Index([str(theme) for theme in range(rank)], dtype=object))


def _spread(values: np.ndarray, mask: np.ndarray, filling: float) -> np.ndarray:
    spread = np.full(len(mask), filling, values.dtype)
    spread[mask] = values
    return spread
