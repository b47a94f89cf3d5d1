"""Plots of themes: the topics with their sizes, and the tree of subthemes."""

import textwrap
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.aims import aim_of
from ..core.notices import count
from ..core.options import whole_number
from ..tl._found import Found
from ..tl._stored_fit import about_scores, is_superseded
from ..tl._tables import Branch, branches
from ._figure import AS_TYPED, BLUE, COLOURS, finish, new_axes, shortened, with_plot_docs

_LABEL_WIDTH = 48

_THEME_WIDTH, _THEME_LINES, _SUBTHEME_WIDTH = 34, 3, 70
_LINE_INCHES, _GAP = 0.2, 0.7
# From left to right, in an axes that is 1 wide: a theme, its stem, its subthemes, and the end of the longest bar.
_THEME, _STEM, _SUBTHEME, _BARS = 0.29, 0.315, 0.34, 0.43


@with_plot_docs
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
    {fit}
    {drawing}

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
    found = Found(adata, key, gene_symbols, whole_number("n", n, 1))
    if (params := found.stored.params)["model"] != "nmf":
        raise ValueError('Only the factors of model="nmf" are topics. For others use bcv.pl.loadings.')
    sizes, rank, is_fine = found.sizes, found.stored.fit.rank, found.noun == "subtopic"
    terms = (", ".join(map(shortened, each)) for each in found.terms)
    labels = [textwrap.fill(f"{topic}: {each}", _LABEL_WIDTH) for topic, each in enumerate(terms)]

    n_lines = max(len(label.splitlines()) for label in labels)
    axes = new_axes(ax, (8.0, 1.2 + (0.14 + 0.18 * n_lines) * rank))
    axes.bar_label(axes.barh(range(rank), sizes, color=BLUE), [f"{size:,}" for size in sizes], padding=3)
    axes.set_yticks(range(rank), labels, **AS_TYPED)
    axes.set_xlabel(f"{params.get('rows', 'documents')} with this main {'sub' * is_fine}topic")
    axes.set(ylim=(rank - 0.4, -0.6), xlim=(0, 1.18 * sizes.max(initial=1)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


@with_plot_docs
def tree(
    adata: AnnData,
    n: int = 6,
    *,
    key: str = "bcv",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot each topic with its subtopics, or each scale with its subscales. Bars count documents, or items.

    Parameters
    ----------
    adata
        The data, after `aim="themes"` and :func:`bcvomics.tl.factorize` at either level.
    n
        The most terms or items to name each by.
    {fit}
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(np.kron(np.eye(3), np.ones((20, 30)))))
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> bcv.pl.tree(adata, show=False).get_title()
    '3 topics, none of which splits'
    """
    n = whole_number("n", n, 1)
    themes, kind = branches(adata, key, n, gene_symbols), aim_of(about_scores(adata, key)).noun
    labels = [textwrap.wrap(_label(each, n), _THEME_WIDTH, max_lines=_THEME_LINES, placeholder=" …") for each in themes]
    heights = np.array([max(len(each.children), len(lines)) for each, lines in zip(themes, labels, strict=True)]) + _GAP
    leaves = [child for theme in themes for child in theme.children]
    largest = max(child.size for child in leaves) or 1

    axes = new_axes(ax, (10.5, 0.7 + _LINE_INCHES * heights.sum()))
    as_typed: dict[str, Any] = {"va": "center", "fontsize": 9, **AS_TYPED}
    for theme, lines, middle in zip(themes, labels, heights.cumsum() - heights / 2, strict=True):
        colour = COLOURS[theme.number % len(COLOURS)]
        rows = middle + np.arange(len(theme.children)) - (len(theme.children) - 1) / 2
        axes.text(_THEME - 0.005, middle, "\n".join(lines), ha="right", fontweight="bold", **as_typed)
        axes.plot([_THEME, _STEM, _STEM, _STEM], [middle, middle, rows[0], rows[-1]], color=colour, linewidth=1)
        axes.hlines(rows, _STEM, _SUBTHEME, color=colour, linewidth=1)
        lengths = [(_BARS - _SUBTHEME) * child.size / largest for child in theme.children]
        axes.barh(rows, lengths, 0.7, _SUBTHEME, color=colour)
        for row, child in zip(rows, theme.children, strict=True):
            axes.text(_BARS + 0.008, row, shortened(_label(child, n), _SUBTHEME_WIDTH), **as_typed)
    rest = f", with {len(leaves)} sub{kind}s" if len(leaves) > len(themes) else ", none of which splits"
    axes.set(xlim=(0, 1), ylim=(heights.sum(), 0), title=count(len(themes), kind) + rest)
    axes.set_axis_off()
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


def _label(branch: Branch, n: int) -> str:
    names = [shortened(name) for name in branch.names[:n]] + ["…"] * (len(branch.names) > n)
    return f"{branch.number} ({branch.size:,}): {', '.join(names)}"
