import anndata as ad
import numpy as np
import pytest
from planted_themes import corpus, faceted, nested_corpus, questionnaire
from sklearn.feature_extraction.text import TfidfTransformer

import bcvomics as bcv


def fitted(X, model="pca", **options):
    bcv.tl.rank(adata := ad.AnnData(X), model, aim="themes", n_repeats=2, n_jobs=1, **options)
    bcv.tl.factorize(adata)
    return adata


def test_the_figures_for_a_paper_are_those_of_psych():
    """From psych 2.2.9: KMO, cortest.bartlett, fa(fm="pa"), alpha(check.keys=TRUE) and omega(nfactors=1, fm="pa")."""
    # With no two values alike, these get Pearson's correlations.
    X = questionnaire(3, n=400, per=5)[0] + np.random.default_rng(0).normal(0, 1e-9, (400, 15))
    table = bcv.tl.scales(fitted(X))
    assert (table.attrs["rmsea"], table.attrs["tli"]) == pytest.approx([0.0190461, 0.9910761], rel=1e-4)
    whole = [table.attrs[name] for name in ("kmo", "bartlett_chi2", "bartlett_df", "rmsr", "variance_explained")]
    assert whole == pytest.approx([0.8610336, 1851.186, 105, 0.02258007, 0.4616286], rel=1e-3)
    assert table["variance_ratio"].tolist() == pytest.approx([0.1601587, 0.1581803, 0.1432896], rel=1e-3)
    assert sorted(table["alpha"]) == pytest.approx([0.789524, 0.8112717, 0.819201], rel=1e-6)
    assert sorted(table["omega"]) == pytest.approx([0.7904408, 0.8119694, 0.8197208], rel=1e-3)
    assert (table.attrs["extraction"], table.attrs["rotation"]) == ("principal axes", "oblimin")


def test_the_same_items_are_reversed_at_both_levels():
    adata = fitted(faceted()[0])
    bcv.tl.factorize(adata, level="fine", key_added="fine")
    for key, slot in (("bcv", "bcv_theme"), ("fine", "fine_subtheme")):
        items = ", ".join(bcv.tl.scales(adata, key=key)["items"]).split(", ")
        assert sorted(int(item[:-4]) for item in items if item.endswith(" (R)")) == list(range(2, 36, 3))
        own = adata.varm[f"{key}_loadings"][np.arange(36), adata.var[slot].cat.codes]
        np.testing.assert_allclose(own / np.where(np.arange(36) % 3 == 2, -1, 1), 0.62, atol=0.17)


def test_loadings_are_sorted_and_rounded_without_the_masked_items():
    adata = fitted(questionnaire(2)[0][:, np.arange(12) * 5 % 12], mask_var=np.arange(12) > 0)
    table = bcv.tl.loadings(adata)
    assert (len(table), table["theme"].is_monotonic_increasing) == (11, True)
    for theme, rows in table.groupby("theme"):
        assert rows[f"loading_{theme}"].abs().is_monotonic_decreasing
    np.testing.assert_array_equal(table.filter(like="loading"), adata[:, table.index].varm["bcv_loadings"].round(2))
    assert bcv.tl.scales(adata)["n_items"].sum() == 11


def test_the_best_documents_are_the_nearest_and_no_copy_is_listed():
    counts = corpus(3)[0].toarray()
    with pytest.warns(bcv.BCVWarning, match="200 of the 600 rows are copies"):
        adata = fitted(counts := np.vstack([counts, counts[:200]]), "nmf")
    cosines = TfidfTransformer(sublinear_tf=True).fit_transform(counts) @ adata.varm["bcv_loadings"]
    best = bcv.tl.top_documents(adata, 4)
    for topic in range(3):
        assert best.index[best["topic"] == topic].astype(int).tolist() == np.argsort(-cosines[:400, topic])[:4].tolist()


def test_shares_by_a_column_are_the_groups_means():
    counts, topics, _ = nested_corpus()
    adata = fitted(counts, "nmf")
    adata.obs["year"] = np.where(topics == 0, np.nan, 2000 + topics)
    table = bcv.tl.shares_by(adata, "year")
    np.testing.assert_allclose(table, [adata.obsm["X_bcv"][topics == topic].mean(axis=0) for topic in (1, 2, 0)])
    np.testing.assert_allclose(table.sum(axis=1), 1)


def test_a_table_of_another_kind_of_fit_names_the_remedy():
    scales, topics = fitted(questionnaire(2)[0]), fitted(corpus(2)[0], "nmf")
    for call in (
        lambda: bcv.tl.scales(topics),
        lambda: bcv.tl.top_documents(scales),
        lambda: bcv.tl.shares_by(scales, "x"),
    ):
        with pytest.raises(ValueError, match=r"Run bcv\.tl\.rank"):
            call()


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_the_first_remark_on_ratings_or_documents_is_their_aim():
    for adata in (ad.AnnData(questionnaire(3)[0]), bcv.text.from_counts(corpus(3)[0])):
        bcv.tl.rank(adata, max_rank=5)
        bcv.tl.rank(adata, **bcv.tl.result(adata).notices[0].remedies[0])
        result = bcv.tl.result(adata)
        assert (result.params["aim"], result.rank) == ("themes", 3)
        assert "other_aim" not in [notice.kind for notice in result.notices]
    assert "other_aim" not in [notice.kind for notice in bcv.cross_validate(questionnaire(3, cuts=None)[0]).notices]
