import itertools

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import planted

import bcvomics as bcv


def fitted(n=30, rank=3, **obs):
    names = [f"GSM{row}" for row in range(n)]
    adata = ad.AnnData(planted((n, 60), 3), pd.DataFrame(obs, names))
    adata.var_names = [f"ENSG{column:011d}_a_long_symbol" for column in range(60)]
    bcv.tl.rank(adata)
    bcv.tl.factorize(adata, rank=rank)
    return adata


def test_the_points_are_the_scores_and_few_are_named():
    adata = fitted()
    axes = bcv.pl.scores(adata, components=(2, 0), show=False)
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), adata.obsm["X_bcv"][:, [2, 0]])
    assert (axes.get_xlabel(), axes.get_title()) == ("component 2", "30 samples")
    assert [text.get_text() for text in axes.texts if text.get_text()] == list(adata.obs_names)
    assert not bcv.pl.scores(fitted(80), show=False).texts


def test_groups_get_a_legend_as_typed_and_numbers_a_colour_bar():
    adata = fitted(kind=["_a", "$x^$", None] * 10, age=np.arange(30.0))
    axes = bcv.pl.scores(adata, "kind", show=False)
    axes.figure.draw_without_rendering()
    assert [text.get_text().replace("\\", "") for text in axes.get_legend().get_texts()] == ["$x^$", "_a", "no value"]
    points = axes.collections[0]
    rows = [np.flatnonzero(adata.obsm["X_bcv"][:, 0] == x)[0] for x in points.get_offsets()[:, 0]]
    assert len({(row % 3, tuple(colour)) for row, colour in zip(rows, points.get_facecolors(), strict=True)}) == 3
    assert bcv.pl.scores(adata, "age", return_fig=True).axes[1].get_ylabel() == "age"


def test_one_component_is_drawn_in_order_and_others_are_refused():
    assert bcv.pl.scores(fitted(rank=1), show=False).get_xlabel() == "samples, in order"
    with pytest.raises(ValueError, match=r"two of 0\.\.2"):
        bcv.pl.scores(fitted(), components=(0, 3))
    with pytest.raises(ValueError, match="factorize"):
        bcv.pl.scores(ad.AnnData(np.eye(3)))


def test_long_names_on_eighteen_components_cover_no_panel():
    figure = bcv.pl.top_features(fitted(60, 18), return_fig=True)
    figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.patches]
    assert len(panels) == 18
    assert min(axes.get_window_extent().width for axes in panels) > figure.dpi
    for one, other in itertools.permutations(panels, 2):
        assert not any(label.get_window_extent().overlaps(other.bbox) for label in one.get_yticklabels())


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize(
    ("make", "noun"),
    [
        (bcv.datasets.pbmc, "cells"),
        (lambda: bcv.pp.recipe_microarray(bcv.datasets.golub(), copy=True), "samples"),
        (lambda: bcv.datasets.swedish_sat("quantitative")[:300].copy(), "people"),
        (lambda: bcv.text.from_counts(np.random.default_rng(0).poisson(2, (40, 30))), "documents"),
        (lambda: ad.AnnData(planted((40, 30), 2)), "observations"),
    ],
)
def test_rows_are_called_what_they_are(make, noun):
    bcv.tl.rank(adata := make(), max_rank=3)
    bcv.tl.factorize(adata, rank=2)
    assert bcv.pl.scores(adata, show=False).get_title() == f"{adata.n_obs} {noun}"
