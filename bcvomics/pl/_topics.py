"""The topics with their sizes."""

import textwrap

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.models.fit import strongest
from ..core.plan.docstrings import with_shared_docs
from ..tl._stored_fit import group_numbers, is_superseded, stored_fit
from ._figure import BLUE, finish, new_axes, shortened

_LABEL_WIDTH = 48


@with_shared_docs
def topics(
    adata: AnnData,
    n: int = 6,
    *,
    key: str = "bcv",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot a bar for each topic, as long as the number of documents whose main topic it is, beside its leading terms.

    Parameters
    ----------
    adata
        The data, after :func:`bcvomics.tl.factorize` with the model `"nmf"`.
    n
        The number of terms beside each bar.
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.
    ax
        The axes to draw into.
    {axes}

    Returns
    -------
    matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for. Save with `ax.figure.savefig(path)`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> rates = np.kron(np.eye(2), np.ones((20, 30)))
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(rates))
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> [int(bar.get_width()) for bar in bcv.pl.topics(adata, show=False).patches]
    [20, 20]
    """
    table = tl.top_features(adata, n, key=key, gene_symbols=gene_symbols)
    stored = stored_fit(adata, key)
    if (params := stored.params)["model"] != "nmf":
        raise ValueError('Only the factors of model="nmf" are topics. For others use bcv.pl.loadings.')
    scores = np.nan_to_num(np.asarray(adata.obsm[f"X_{key}"]))
    rank = scores.shape[1]
    is_fine = stored.level == "fine"
    main = group_numbers(adata.obs[f"{key}_subtheme"]) if is_fine else strongest(scores)
    sizes = np.bincount(main[main >= 0], minlength=rank)
    terms = (map(shortened, table["feature"][table["component"] == topic]) for topic in range(rank))
    labels = [textwrap.fill(f"{topic}: {', '.join(each)}", _LABEL_WIDTH) for topic, each in enumerate(terms)]

    n_lines = max(len(label.splitlines()) for label in labels)
    axes = new_axes(ax, (8.0, 1.2 + (0.14 + 0.18 * n_lines) * rank))
    axes.bar_label(axes.barh(range(rank), sizes, color=BLUE), [f"{size:,}" for size in sizes], padding=3)
    axes.set_yticks(range(rank), labels, parse_math=False, usetex=False)
    axes.set(
        xlabel=f"{params.get('rows', 'documents')} with this main {'sub' * is_fine}topic",
        ylim=(rank - 0.4, -0.6),
        xlim=(0, 1.18 * sizes.max(initial=1)),
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))
