from dataclasses import replace

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import planted

import bcvomics as bcv


@pytest.fixture(scope="module")
def result():
    return bcv.cross_validate(planted((150, 80), 3) + 500, "svd")


def test_the_curve_and_the_choice_are_drawn(result):
    lines = {line.get_label(): line for line in bcv.pl.rank(result, naive=True, show=False).lines}
    np.testing.assert_array_equal(lines["held out"].get_ydata(), result.error)
    np.testing.assert_array_equal(lines["on the training data"].get_ydata(), result.train_error)
    assert lines["chosen: 4 (within 1 s.e. of the minimum)"].get_xdata() == [4, 4]


def test_the_minimum_is_legible_when_rank_0_dwarfs_it(result):
    low, high = bcv.pl.rank(result, show=False).get_ylim()
    assert low < result.error[4] < result.error[3] < high < 1e-4 * result.error[0]
    assert bcv.pl.rank(result, zoom=False, show=False).get_ylim()[1] > result.error[0]


def test_scanpys_conventions(result, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    figure, ax = plt.subplots()
    assert bcv.pl.rank(result, ax=ax) is ax
    assert bcv.pl.rank(result, ax=ax, return_fig=True) is figure
    assert not shown
    assert bcv.pl.rank(result) is None
    assert shown


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.filterwarnings("error::UserWarning:matplotlib")
@pytest.mark.parametrize(
    ("X", "options"),
    [
        (np.zeros((9, 9)), {}),
        (planted((40, 30), 0), {}),
        (planted((40, 30), 2, noise=0), {}),
        (planted((40, 30), 2), {"ranks": [3]}),
    ],
)
def test_degenerate_curves_keep_their_choice_in_view(X, options):
    result = bcv.cross_validate(X, **options)
    axes = bcv.pl.rank(result, naive=True, show=False)
    axes.figure.canvas.draw()
    assert axes.get_ylim()[0] <= result.error.min() < axes.get_ylim()[1]


def test_feature_names_stay_text():
    adata = ad.AnnData(np.ones((2, 3)), varm={"bcv_loadings": np.array([[3.0, 1], [2, 2], [1, 3]])})
    adata.var_names = [r"$\broken{$", "_b", "c"]
    panels = bcv.pl.top_features(adata, 2, show=False)
    panels[0].figure.canvas.draw()
    assert [[label.get_text() for label in panel.get_yticklabels()] for panel in panels] == [
        [r"$\broken{$", "_b"],
        ["c", "_b"],
    ]
    with pytest.raises(ValueError, match=r"0\.\.1"):
        bcv.pl.top_features(adata, components=[2])


def test_a_count_that_the_spectrum_lowered_is_not_put_down_to_the_rule():
    detected = bcv.cross_validate(planted((150, 80), 3), aim="detect")
    lowered = replace(detected, rank=2)
    axes = bcv.pl.rank(lowered, show=False)
    assert axes.get_title() == "2 components"
    assert axes.get_legend_handles_labels()[1][1:4] == [
        "± 1 s.e. of the difference from the best",
        "chosen: 2 (above the noise)",
        "minimum: 3",
    ]
    assert ("only 2 of the components" in repr(lowered), "of the components" in repr(detected)) == (True, False)
