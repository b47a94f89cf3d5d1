"""The spectrum that detection looked at."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.notices import count
from ..core.plan.docstrings import with_shared_docs
from ..core.result import Result
from ._figure import BLUE, GREY, RED, finish, log_scale, new_axes

_LEAST_DRAWN = 1e-3


@with_shared_docs
def spectrum(
    adata: AnnData | Result,
    *,
    key: str = "bcv",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot each component's variance beside the most that independent noise can give, after `aim="detect"`.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.rank`, or a :class:`~bcvomics.Result`.
    key
        The `key_added` of that run.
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
    >>> bcv.tl.rank(adata, aim="detect")
    >>> bcv.pl.spectrum(adata, show=False).get_title()
    '5 components above the noise'
    """
    result = adata if isinstance(adata, Result) else tl.result(adata, key)
    if "spectrum" not in result.params:
        raise ValueError(
            'This result has no spectrum. Run bcv.tl.rank with aim="detect", on data with under a tenth of it missing.'
        )
    values, axes = np.maximum(result.params["spectrum"], _LEAST_DRAWN), new_axes(ax)
    numbers = np.arange(1, len(values) + 1)
    for chosen, label, face in (
        (numbers <= result.rank, "counted", BLUE),
        (numbers > result.rank, "not counted", "white"),
    ):
        if chosen.any():
            axes.plot(numbers[chosen], values[chosen], "o", color=BLUE, markerfacecolor=face, markersize=5, label=label)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1, label="the most that independent noise gives")
    axes.axvline(result.rank + 0.5, color=RED, linewidth=1.2)
    axes.set(xlabel="number of components", ylabel="variance of the last, relative to the noise")
    axes.set_title(f"{count(result.rank, 'component')} above the noise")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    log_scale(axes, np.append(values, 1))
    axes.legend(fontsize="small")
    is_stale = any(notice.kind == "stale" for notice in result.notices)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)
