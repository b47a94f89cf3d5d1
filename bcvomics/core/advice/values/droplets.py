"""A droplet matrix that still has its empty droplets."""

import numpy as np

from ...notices import Notice, alert, use

# Cells are a minority of the barcodes, with a few hundred counts or more; the others have what floats in the soup.
_FEWEST_CELLS, _FEWEST_GENES, _LEAST_DEPTH, _MOST_IN_AN_EMPTY = 20, 30, 100, 150
_CELLS_OVER_EMPTY = 15
# Between the two lies a valley, which the totals of genes or of documents lack.
_VALLEY = 0.2


def droplet_alert(totals: np.ndarray, n_columns: int) -> Notice | None:
    """The alert for counts whose rows have these totals, if they fall into cells and far more empty droplets."""
    if len(totals) < 5 * _FEWEST_CELLS or n_columns < _FEWEST_GENES:
        return None
    empty = max(float(np.median(totals)), 1.0)
    if empty > _MOST_IN_AN_EMPTY:
        return None
    ordered = np.sort(totals)
    # Windows from t to 2 t, in steps of a quarter of a doubling.
    starts = empty * 2 ** np.arange(0, np.log2(max(ordered[-1] / empty, 2)), 0.25)
    within = np.searchsorted(ordered, 2 * starts) - np.searchsorted(ordered, starts)
    deep = 1.5 * starts >= max(_LEAST_DEPTH, _CELLS_OVER_EMPTY * empty)
    peak_beyond = np.maximum.accumulate(np.where(deep, within, 0)[::-1])[::-1]
    depth = np.where(peak_beyond >= _FEWEST_CELLS, within / np.maximum(peak_beyond, 1), np.inf)
    if depth.min() > _VALLEY:
        return None
    lowest = np.flatnonzero(depth == depth.min())
    least = int(float(f"{np.sqrt(2) * starts[lowest[len(lowest) // 2]]:.1g}"))
    n_cells = int((totals >= least).sum())
    return alert(
        "empty_droplets",
        f"This looks like an unfiltered droplet matrix: {n_cells:,} of its {len(totals):,} rows have {least:,} counts "
        f"or more, and the median row has {np.median(totals):,.0f}. Use the filtered matrix, or keep those with "
        f"{use(min_counts=least)} in bcv.read, or in scanpy.pp.filter_cells.",
    )
