"""The table of components, as a picture."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.answer.theme_summary import component_noun
from ..core.plan.docstrings import with_shared_docs
from ..tl._components import COLUMNS, EXPLAINED, run_params, stored_components
from ..tl._stale import standing
from ._figure import BLUE, GREY, ORANGE, finish, new_axes, shortened

_GREEN = "#009E73"
_LONGEST_FEATURES = 52
# The features take the width of this many columns of bars.
_FEATURE_COLUMNS = 3.9
_BAR = 0.88


@with_shared_docs
def components(
    adata: AnnData | pd.DataFrame,
    *,
    key: str = "bcv",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot a row for each component: a bar and a figure for each measure, then its leading genes or terms.

    Variance and gain are drawn relative to the largest, rows on a log scale, and the others from 0 to 1.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.components`, or the table that it returned.
    key
        The `key` of that run.
    ax
        The axes to draw into.
    {axes}

    Returns
    -------
    matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> table = bcv.tl.components(adata)
    >>> bcv.pl.components(adata, show=False).get_ylabel()
    'component'
    """
    table = adata if isinstance(adata, pd.DataFrame) else stored_components(adata, key)
    if not set(COLUMNS) <= set(table.columns):
        raise ValueError("This table lacks some columns. Pass it as bcv.tl.components returned it, or the AnnData.")
    params = run_params(adata, key) if isinstance(adata, AnnData) else table.attrs
    noun, rows = component_noun(params), params.get("rows", "observations")
    measures = _measures(table, rows if noun in ("topic", "subtopic", "source") else "variance", rows)
    axes, heights = new_axes(ax, size(table)), range(len(table))
    for left, (_, lengths, texts, colour) in enumerate(measures):
        axes.barh(heights, _BAR, left=left, color="#F2F2F2", height=0.78)
        axes.barh(
            heights, _BAR * np.clip(np.nan_to_num(lengths), 0, 1), left=left, color=colour, alpha=0.55, height=0.78
        )
        for height, text in zip(heights, texts, strict=True):
            axes.text(left + _BAR - 0.04, height, text, ha="right", va="center", fontsize=8.5)
    features = table["match"] + ": " + table["top_features"] if "match" in table else table["top_features"]
    for height, names in zip(heights, features, strict=True):
        text = shortened(names, _LONGEST_FEATURES)
        axes.text(len(measures), height, text, va="center", fontsize=8.5, parse_math=False, usetex=False)
    if table.empty:
        axes.text(0.5, 0.5, "no components", ha="center", va="center", color=GREY, transform=axes.transAxes)

    places = [*(np.arange(len(measures)) + _BAR / 2), len(measures) + 0.6 + 0.25 * ("match" in table)]
    axes.set_xticks(
        places,
        [*(each[0] for each in measures), "match: " * ("match" in table) + "leading features"],
        fontsize=9,
        parse_math=False,
        usetex=False,
    )
    axes.set_yticks(heights, map(str, table.index), fontsize=9)
    axes.set(xlim=(-0.05, len(measures) + _FEATURE_COLUMNS), ylim=(max(len(table), 1) - 0.4, -0.6), ylabel=noun)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    is_stale = isinstance(adata, AnnData) and standing(adata, params).notice is not None
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)


def size(table: pd.DataFrame) -> tuple[float, float]:
    """The figure's width and height in inches."""
    return 0.7 + 0.95 * (len(_measures(table, "", "")) + _FEATURE_COLUMNS), 0.9 + 0.25 * max(len(table), 3)


def _measures(table: pd.DataFrame, shared: str, rows: str) -> list[tuple[str, np.ndarray, list[str], str]]:
    """Each column's heading, bar lengths, figures and colour."""

    def measure(
        heading: str, name: str, lengths: pd.Series, form: str, colour: str
    ) -> tuple[str, np.ndarray, list[str], str]:
        return (
            heading,
            lengths.to_numpy(float),
            ["" if pd.isna(each) else format(each, form) for each in table[name]],
            colour,
        )

    def relative(values: pd.Series) -> pd.Series:
        return values / values.max() if values.max() > 0 else 0 * values

    gains = relative(table["heldout_gain"])
    return [
        measure(f"share of\n{shared}", "variance_ratio", relative(table["variance_ratio"]), ".2%", BLUE),
        *([measure("held-out\ngain", "heldout_gain", gains, "z.3%", BLUE)] if gains.notna().any() else []),
        measure("recurs in\nhalves", "recurrence", table["recurrence"], ".2f", _GREEN),
        measure(f"{rows}\n(log scale)", "n_cells", relative(np.log1p(table["n_cells"])), ",", GREY),
        *(
            measure(f"explained by\n{shortened(name.removeprefix(EXPLAINED), 13)}", name, table[name], ".0%", ORANGE)
            for name in table.columns
            if name.startswith(EXPLAINED)
        ),
        *(
            [measure("cosine with\nits match", "cosine", table["cosine"].abs(), ".2f", _GREEN)]
            if "cosine" in table
            else []
        ),
    ]
