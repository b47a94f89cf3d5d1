"""A fit that stays after `rank` has run again says so, wherever it is used."""

from functools import partial

import numpy as np
import pytest
from planted_themes import corpus

import bcvomics as bcv
from bcvomics.cli import main


def is_stamped(plot, adata, **options):
    return any("Stale" in text.get_text() for text in np.ravel(plot(adata, show=False, **options))[0].texts)


@pytest.fixture
def adata():
    adata = bcv.datasets.simulate("binary", shape=(200, 60), rank=4)
    bcv.tl.rank(adata)
    bcv.tl.factorize(adata)
    return adata


@pytest.fixture(scope="module")
def topics():
    fresh = bcv.text.from_counts(corpus(3, n=240)[0])
    fresh.obs["half"] = ["first", "second"] * 120
    bcv.tl.rank(fresh, "nmf", aim="themes")
    bcv.tl.factorize(fresh)
    return fresh, bcv.tl.rank(fresh, "nmf", aim="themes", random_state=1, copy=True)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("name", ["scores", "loadings", "top_features", "profiles", "shares", "topics", "tree"])
def test_every_plot_of_it_is_marked(topics, name):
    assert [is_stamped(getattr(bcv.pl, name), each) for each in topics] == [False, True]


@pytest.mark.parametrize(
    "table", [bcv.tl.top_features, bcv.tl.loadings, bcv.tl.top_documents, partial(bcv.tl.shares_by, groupby="half")]
)
def test_every_table_of_it_warns(topics, table):
    fresh, stale = topics
    with pytest.warns(bcv.BCVWarning, match="stale") as caught:
        assert table(stale).equals(table(fresh))
    assert caught[0].message.notice.kind == "stale"


def test_projection_warns_until_its_advice_is_followed(adata, tmp_path, capsys):
    new, old, again = bcv.datasets.simulate("binary", shape=(200, 60), rank=4), tmp_path / "a.h5ad", tmp_path / "b.h5ad"
    bcv.tl.rank(adata, "svd")
    adata.write_h5ad(old)
    with pytest.warns(bcv.BCVWarning, match=r"bcv\.tl\.factorize\(adata, key='bcv'\)"):
        bcv.tl.project(new, adata)
    bcv.tl.factorize(adata, key="bcv")
    bcv.tl.project(new, adata)
    assert main(["apply", str(old), str(old)]) == 0
    assert "stale" in (printed := capsys.readouterr().err)
    assert "--scores" in printed
    main(["rank", str(old), "--scores", str(tmp_path / "a.csv"), "-o", str(again)])
    assert main(["apply", str(again), str(old)]) == 0
    assert "stale" not in capsys.readouterr().err


def test_the_same_run_or_a_name_of_its_own_leaves_a_fit_current(adata):
    bcv.tl.factorize(adata, rank=2, key_added="kept")
    bcv.tl.rank(adata)
    assert not is_stamped(bcv.pl.scores, adata)
    bcv.tl.rank(adata, "svd")
    assert not is_stamped(bcv.pl.loadings, adata, key="kept")
    assert not is_stamped(bcv.pl.rank, adata)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_another_rank_from_the_same_curve_makes_it_stale():
    adata = bcv.datasets.pbmc()
    bcv.tl.rank(adata, max_rank=15)
    bcv.tl.factorize(adata)
    bcv.tl.rank(adata, max_rank=15, rule="knee")
    assert adata.uns["bcv"]["rank"] != adata.uns["bcv_factors"]["rank"]
    assert is_stamped(bcv.pl.scores, adata)


def test_the_spectrum_from_before_subsetting_is_marked(adata):
    bcv.tl.rank(adata, aim="detect")
    assert [is_stamped(bcv.pl.spectrum, each) for each in (adata, adata[:100])] == [False, True]
