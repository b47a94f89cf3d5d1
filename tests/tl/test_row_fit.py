"""How well each row fits: the measure, its p-value, and the warning about new rows."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import corpus, questionnaire
from scipy import sparse
from scipy.optimize import nnls
from sklearn.feature_extraction.text import TfidfTransformer

import bcvomics as bcv
from bcvomics.core.notices import collected

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


def named(X, **obs):
    rows, columns = ([f"{letter}{at}" for at in range(size)] for letter, size in zip("rg", X.shape, strict=True))
    return ad.AnnData(X, pd.DataFrame(obs, rows), pd.DataFrame(index=columns))


def normal(n, p=60, seed=0):
    rng = np.random.default_rng(seed)
    return 20 + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + rng.normal(size=(n, p)) * rng.uniform(0.5, 2, p)


def counts(n, p=200, seed=0, depth=8.0, spread=1.0):
    """Mixtures of three profiles."""
    rng = np.random.default_rng(seed)
    profiles = rng.lognormal(0, 1.2, p) * rng.lognormal(0, 0.8, (3, p))
    means = rng.dirichlet([0.7] * 3, n) @ (profiles / profiles.sum(axis=1, keepdims=True))
    return rng.poisson(means * rng.lognormal(depth, spread, (n, 1))).astype(float)


def fitted(adata, **options):
    bcv.tl.rank(adata := adata.copy(), max_rank=3, n_jobs=1, **options)
    bcv.tl.factorize(adata, rank=3)
    return adata


def projected(new, reference):
    with collected() as said:
        new = bcv.tl.project(new, reference, copy=True)
    return new, said


@pytest.mark.parametrize("n_batches", [1, 3, 40])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_the_share_explained_is_the_literal_one_over_the_observed_cells(container, n_batches):
    X, batch = np.maximum(normal(240) - 20, 0), pd.Categorical(np.arange(240) % n_batches)
    reference = fitted(named(container(X), batch=batch), covariates="batch" if n_batches > 1 else None)
    means = pd.DataFrame(X).groupby(batch.codes).transform("mean").to_numpy()
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    new = projected(named(container(X), batch=batch), reference)[0]
    left = X - means - new.obsm["X_bcv"] @ reference.varm["bcv_loadings"].T
    expected = 1 - np.nansum(left**2, axis=1) / np.nansum((X - means) ** 2, axis=1)
    np.testing.assert_allclose(new.obs["bcv_explained"], expected, atol=1e-8)


@pytest.mark.parametrize("aim", ["sources", "themes"])
def test_for_sources_and_topics_it_is_the_squared_cosine_with_the_best_mixture(aim):
    X = counts(60) if aim == "sources" else corpus(3, n=100)[0].toarray().astype(float)
    adata = fitted(named(X), model="nmf", aim=aim)
    units = adata.var["bcv_noise_scale"].to_numpy() if aim == "sources" else np.ones(adata.n_vars)
    rows = X / units if aim == "sources" else TfidfTransformer(sublinear_tf=True).fit_transform(X).toarray()
    expected = [1 - nnls(adata.varm["bcv_loadings"] / units[:, None], row)[1] ** 2 / (row @ row) for row in rows]
    np.testing.assert_allclose(adata.obs["bcv_explained"], expected, atol=1e-5)


POPULATIONS = {
    "pca": (normal, {}),
    "detect": (normal, {"aim": "detect"}),
    "kmeans": (normal, {"model": "kmeans"}),
    "sdd": (normal, {"model": "sdd"}),
    "nmf": (counts, {"model": "nmf"}),
    "sources": (counts, {"aim": "sources"}),
    "scales": (lambda n: questionnaire(3, n=n)[0], {"aim": "themes"}),
    "topics": (lambda n: corpus(3, n=n)[0].toarray(), {"aim": "themes", "model": "nmf"}),
}


@pytest.mark.parametrize("case", POPULATIONS)
def test_one_in_twenty_new_rows_is_under_the_level_at_any_depth_and_a_shuffled_row_is(case):
    make, options = POPULATIONS[case]
    X = make(4000)[(rng := np.random.default_rng(0)).permutation(4000)].astype(float)
    model = bcv.Factorizer(n_components=3, n_jobs=1, **options).fit(X[:2000])
    with collected() as said:
        is_low = model.score_samples(X[2000:]) < 0.05
    assert not said
    for half in np.split(is_low[np.argsort(X[2000:].sum(axis=1))], 2):
        assert 0.025 < half.mean() < 0.08
    assert np.mean(model.score_samples(rng.permuted(X[2000:2200], axis=1)) < 0.05) > 0.25


@pytest.mark.parametrize(("make", "aim"), [(normal, "predict"), (normal, "detect"), (counts, "sources")])
def test_few_wide_rows_that_were_fitted_do_not_make_new_ones_look_bad(make, aim):
    found = []
    for seed in range(5):
        X = make(130, 600, seed)
        found += [*bcv.Factorizer(aim=aim, n_components=3, n_jobs=1).fit(X[:30]).score_samples(X[30:])]
    assert 0.4 < np.mean(found) < 0.6


def test_a_fitted_row_that_is_unlike_the_rest_has_the_least_p_value_in_any_container():
    X = counts(100, spread=0.3)
    X[17] = X[17, ::-1]
    dense, thin = (fitted(named(each), aim="sources").obs for each in (X, sparse.csr_matrix(X)))
    assert (dense["bcv_fit_pvalue"].idxmin(), dense["bcv_fit_pvalue"].min()) == ("r17", 0.01)
    pd.testing.assert_frame_equal(dense, thin, atol=1e-4)


def test_an_exact_fit_describes_every_row():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 20))
    new, said = projected(named(X[100:]), fitted(named(X[:100])))
    assert not said
    np.testing.assert_allclose(new.obs[["bcv_explained", "bcv_fit_pvalue"]], 1)


def test_rows_that_lack_half_of_the_variables_are_not_called_bad_for_it():
    found = []
    for seed in range(5):
        X = counts(1000, seed=seed)
        new, said = projected(named(X[500:])[:, ::2].copy(), fitted(named(X[:500]), aim="sources"))
        assert [each.kind for each in said] == ["missing_variables"]
        found += list(new.obs["bcv_fit_pvalue"] < 0.05)
    assert 0.02 < np.mean(found) < 0.08


def test_one_warning_names_the_variables_that_carry_the_misfit():
    X = normal(400)
    X[200:280, [5, 9]] += 12
    (notice,) = projected(named(X[200:]), fitted(named(X[:200])))[1]
    assert set(notice.concerns[:2]) == {"g5", "g9"}
    assert "of the 200 new rows" in notice.text
    assert "a kind that the reference lacks" in notice.text


@pytest.mark.parametrize("n_new", [1, 20])
@pytest.mark.parametrize(("log", "kind"), [(np.log1p, "log1p"), (lambda X: np.log2(1 + X), "log2p1")])
def test_logs_are_named_and_the_advice_undoes_them(log, kind, n_new, tmp_path):
    X = counts(60, depth=9, spread=0.3)
    reference = fitted(named(X[:40]), aim="sources")
    named(log(X[40 : 40 + n_new])).write_h5ad(path := tmp_path / "new.h5ad")
    (notice,) = projected(bcv.read(path), reference)[1]
    assert notice.remedies == [{"unlog": kind}]
    assert not projected(bcv.read(path, **notice.remedies[0]), reference)[1]


def test_zeros_for_genes_that_were_not_measured_are_named_and_the_advice_works():
    X = counts(400, spread=0.3)
    bcv.pp.recipe_counts(reference := named(X[:250]))
    reference, new = fitted(reference, aim="detect"), named(X[250:])
    new.X[:, ::4] = 0
    (notice,) = projected(new, reference)[1]
    assert "only zeros" in notice.text
    # A gene that is seldom seen can be missed by chance.
    assert set(notice.concerns) <= set(new.var_names[::4])
    assert len(notice.concerns) >= 45
    said = projected(new[:, new.X.any(axis=0)].copy(), reference)[1]
    assert [each.kind for each in said] == ["missing_variables"]


def test_one_known_kind_alone_is_not_said_to_lack_the_genes_of_the_others():
    rng, kinds = np.random.default_rng(0), np.arange(900) % 3
    X = rng.poisson(3.0 * ((np.arange(120) % 4 == kinds[:, None]) | (np.arange(120) % 4 == 3))).astype(float)
    assert not projected(named(X[600::3]), fitted(named(X[:600]), aim="detect"))[1]


def test_items_that_were_turned_round_are_named():
    X = questionnaire(3, n=700)[0].astype(float)
    X[400:, [1, 8]] = 4 - X[400:, [1, 8]]
    (notice,) = projected(named(X[400:]), fitted(named(X[:400]), aim="themes"))[1]
    assert "turned round" in notice.text
    assert notice.concerns == ("g1", "g8")


@pytest.mark.parametrize("case", POPULATIONS)
def test_a_row_with_no_values_is_named_and_marked_and_an_infinite_value_is_refused(case):
    make, options = POPULATIONS[case]
    X = make(150).astype(float)
    X[7] = 0 if case in ("kmeans", "sdd") else np.nan
    new, said = projected(named(X), reference := fitted(named(X), **options))
    for notices in (said, bcv.tl.result(reference).notices):
        assert sum("'r7'" in each.text for each in notices) == 1
    for adata in (new, reference):
        assert np.isfinite(adata.obsm["X_bcv"]).all()
        for slot in ("bcv_explained", "bcv_fit_pvalue"):
            assert list(adata.obs_names[adata.obs[slot].isna()]) == ["r7"]
    X[9, 3] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        bcv.tl.project(named(X), reference)
    with pytest.raises(ValueError, match="infinite"):
        bcv.tl.rank(named(X), **options)


def test_a_person_who_answers_zero_throughout_has_values():
    X = questionnaire(3, n=300)[0].astype(float)
    X[7] = 0
    new, said = projected(named(X), fitted(named(X), aim="themes"))
    assert not said
    assert new.obs.notna().all(axis=None)


def test_the_page_lists_the_worst_rows_unless_it_is_anonymous(tmp_path):
    X = counts(400, spread=0.3)
    X[317] = X[317, ::-1]
    adata = fitted(named(X), aim="sources")
    for anonymous in (False, True):
        bcv.report(adata, path := tmp_path / "page.html", anonymous=anonymous)
        page = path.read_text(encoding="utf-8")
        assert (">r317<" in page.partition("that fit worst")[2]) != anonymous
        assert "The fit explains" in page
