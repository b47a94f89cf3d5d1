"""aim="sources" counts what was mixed, in data of every kind and container."""

from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from planted_sources import catalogue, programs, spectra, tissues
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.aims.sources import fit as weighting
from bcvomics.core.mutations import TYPES, is_catalogue


def count(X, **options):
    return bcv.cross_validate(X, aim="sources", **options)


def kinds(result):
    return [notice.kind for notice in result.notices]


@pytest.mark.parametrize("k", [1, 2, 3, 5])
@pytest.mark.parametrize("make", [tissues, catalogue, spectra])
def test_the_planted_number_is_found(make, k):
    result = count(make(k, seed=k)[0])
    assert (result.rank, result.params["model"]) == (k, "nmf")
    # The tissues have three technical effects.
    found = f"{k} main source{'s' * (k > 1)}, and {k + 3} in all" if make is tissues else f"{k} source"
    assert repr(result).startswith(f"Rank {k} (nmf, by sources): {found}")


def test_an_activity_that_cell_types_share_is_a_program_of_its_own():
    assert count(programs(7, seed=0, n_cells=1200, n_genes=800)[0]).levels == [7]


def test_technical_effects_predict_but_are_not_counted():
    result = count(tissues(3, seed=0)[0])
    assert (result.rank, result.rank_1se >= 6) == (3, True)


def test_a_faint_but_distinct_source_is_in_the_finer_level():
    rng = np.random.default_rng(0)
    _, shares, profiles = catalogue(3, seed=0, n_tumours=200)
    faint = np.outer(rng.uniform(0, 0.03, 200) * (rng.random(200) < 0.4), rng.dirichlet(np.full(96, 0.3)))
    X = rng.poisson(1e5 * (shares @ profiles + faint))
    assert count(X).levels == [3, 4]


DOUBLETS = [f"{old}>{a}{b}" for old in ("AC", "AT", "CC", "CG", "CT", "GC") for a in "ACGT" for b in "ACGT"]
INDELS = [f"{size}:{kind}:{base}:{n}" for size in "1234" for kind in ("Del", "Ins") for base in "CT" for n in range(6)]


@pytest.mark.parametrize("types", [TYPES, DOUBLETS, INDELS], ids=["substitutions", "doublets", "indels"])
@pytest.mark.parametrize("k", [1, 12, 20])
def test_in_a_catalogue_every_signature_above_the_noise_counts(types, k):
    X = catalogue(k, seed=0, n_tumours=300)[0]
    named, unnamed = count(pd.DataFrame(X, columns=types), n_resamples=10), count(X)
    assert named.levels == [k] == unnamed.levels[-1:]
    assert (named.params["n_main"], named.stability.counts.min() >= k - 2) == (unnamed.rank, True)


def test_words_of_four_bases_are_no_catalogue():
    assert not is_catalogue(["".join(word) for word in product("ACGT", repeat=4)])


def test_a_handful_of_odd_cells_gets_one_program_at_most():
    X = programs(5, seed=0, n_cells=1500, n_genes=800)[0].toarray()
    rng = np.random.default_rng(0)
    own = np.zeros((1500, 60))
    own[:6] = rng.poisson(40 * rng.lognormal(0, 1, (6, 60)))
    X[:6] //= 4
    bcv.tl.rank(adata := ad.AnnData(np.hstack([X, own])), aim="sources")
    bcv.tl.factorize(adata)
    sizes = np.bincount(adata.obsm["X_bcv"].argmax(axis=1))
    assert (np.sum(sizes > 20), np.sum(sizes <= 20) <= 1) == (5, True)


def test_pbmc_3k_spends_no_program_on_a_few_cells(data_dir):
    bcv.tl.rank(adata := ad.read_h5ad(data_dir / "pbmc3k" / "pbmc3k_raw.h5ad"), aim="sources")
    bcv.tl.factorize(adata)
    assert adata.obsm["X_bcv"].mean(axis=0).min() > 0.003
    assert "MS4A7" in bcv.tl.top_features(adata, 5)["feature"].tolist()


def test_neither_the_unit_nor_a_deep_sample_changes_anything():
    X = tissues(4, seed=1, n_genes=500)[0]
    deeper = X.copy()
    deeper[X.sum(axis=1).argmax()] *= 1000
    for other in (X * 1e-9, deeper):
        np.testing.assert_allclose(count(other).params["strengths"][:8], count(X).params["strengths"][:8], rtol=1e-6)


@pytest.mark.parametrize("pattern", ["scattered", "panel"])
def test_gaps_are_no_source(pattern):
    X = tissues(4, seed=2, n_genes=600)[0]
    if pattern == "scattered":
        X[np.random.default_rng(0).random(X.shape) < 0.25] = np.nan
    else:
        X[:12, :200] = np.nan
    result = count(X)
    assert (result.rank, kinds(result)) == (4, ["missing_values"])


def test_empty_rows_and_columns_change_nothing():
    X = catalogue(4, seed=0)[0]
    np.testing.assert_allclose(count(np.pad(X, ((0, 9), (0, 5)))).error, count(X).error)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", KINDS)
def test_every_container_gives_the_same_result(kind, tmp_path):
    X = programs(5, seed=1, n_cells=400, n_genes=300)[0].toarray()
    adata, plain = contained(X, kind, tmp_path), count(X, n_jobs=1)
    bcv.tl.rank(adata, aim="sources")
    np.testing.assert_allclose(bcv.tl.result(adata).error, plain.error, rtol=1e-6)
    assert bcv.tl.result(adata).levels == plain.levels


def test_a_large_matrix_is_counted_in_a_sample_and_all_of_it_gets_shares(monkeypatch):
    monkeypatch.setattr(weighting, "_MOST_ROWS", 2000)
    adata = ad.AnnData(sparse.csr_matrix(catalogue(4, seed=0, n_tumours=5000)[0]))
    bcv.tl.rank(adata, aim="sources")
    bcv.tl.factorize(adata)
    assert kinds(bcv.tl.result(adata)) == ["sampled"]
    np.testing.assert_allclose(adata.obsm["X_bcv"].sum(axis=1), 1)
    assert adata.obsm["X_bcv"].shape == (5000, 4)


def test_three_samples_of_each_of_two_tissues():
    profiles, rng = tissues(2, seed=0)[2], np.random.default_rng(0)
    assert count(rng.poisson(1e6 * np.repeat(profiles, 3, axis=0))).rank == 2


def log_normalised(base):
    X = programs(5, seed=0, n_cells=400, n_genes=600)[0].toarray().astype(float)
    return np.log1p(1e4 * X / X.sum(axis=1, keepdims=True)) / np.log(base)


def intensities():
    X = tissues(5, seed=0)[0]
    return 1e6 * X / X.sum(axis=1, keepdims=True)


LOGGED = {
    "log1p": lambda: log_normalised(np.e),
    "log2p1": lambda: log_normalised(2),
    "log2": lambda: np.log2(intensities()),
    "log10": lambda: np.log10(intensities()),
}


@pytest.mark.parametrize("log", LOGGED)
def test_logs_are_noticed_and_the_advice_undoes_them(log, tmp_path):
    adata = ad.AnnData(LOGGED[log]())
    adata.write_h5ad(tmp_path / "logged.h5ad")
    with pytest.warns(bcv.BCVWarning, match="look like logs") as caught:
        bcv.tl.rank(adata, aim="sources")
    advice = next(str(each.message) for each in caught if "like logs" in str(each.message))
    exec(advice.split("undo the logs with ")[1].split(", if")[0].split(". This")[0], {"adata": adata, "np": np})
    np.testing.assert_allclose(bcv.read(tmp_path / "logged.h5ad", unlog=log).X, adata.X, atol=1e-9)
    assert count(adata.X).rank == 5


@pytest.mark.parametrize("top", [1, 10, 25])
@pytest.mark.parametrize("make", [tissues, catalogue, spectra])
def test_small_linear_values_are_not_taken_for_logs(make, top):
    for k in (1, 3):
        X = make(k, seed=0)[0]
        X = X / X.sum(axis=1, keepdims=True)
        assert "logged" not in kinds(count(top * X / X.max(), max_rank=8))


def test_a_subtracted_baseline_is_taken_and_centred_data_is_not():
    X = spectra(3, seed=0)[0]
    assert X.min() < 0
    assert kinds(count(X)) == ["not_counts"]
    with pytest.raises(ValueError, match="probably scaled or centred"):
        count(X - X.mean(axis=0))


def test_a_range_that_is_too_short_says_so():
    with pytest.warns(bcv.BCVWarning, match="may be more sources"):
        assert count(catalogue(6, seed=0)[0], max_rank=4).rank <= 4


@pytest.mark.parametrize(
    "options",
    [{"model": "svd"}, {"whiten": True}, {"folds": (2, 2)}, {"rule": "knee"}, {"covariates": np.arange(150) % 2}],
)
def test_options_without_a_meaning_are_refused(options):
    with pytest.raises(ValueError, match="cannot apply"):
        count(catalogue(3, seed=0)[0], **options)


def test_the_remark_on_raw_counts_leads_here():
    X = tissues(3, seed=0, n_genes=300, counted=True)[0]
    (notice,) = (each for each in bcv.cross_validate(X).notices if each.kind == "raw_counts")
    assert bcv.cross_validate(X, **notice.remedies[-1]).rank == 3


@pytest.mark.parametrize("factor", [1, 1.001])
@pytest.mark.parametrize(
    ("name", "k"), [("signatures/synsig5", 5), ("signatures/synsig10", 10), ("mixtures/GSE19830", 3)]
)
def test_designed_mixtures(data_dir, name, k, factor):
    assert k in count(ad.read_h5ad(data_dir / "labelled" / f"{name}.h5ad").X * factor).levels


@pytest.mark.parametrize(("recipe", "layer"), [("recipe_counts", "counts"), ("recipe_microarray", "intensities")])
def test_logs_that_a_recipe_took_point_to_its_layer(recipe, layer):
    adata = ad.AnnData(tissues(3, 0, counted=True)[0] + 1.0)
    getattr(bcv.pp, recipe)(adata)
    with pytest.warns(bcv.BCVWarning, match=f"The recipe took logs.* Pass layer=.{layer}"):
        bcv.tl.rank(adata, aim="sources")
    bcv.tl.rank(adata, aim="sources", layer=layer)
    assert adata.uns["bcv"]["rank"] == 3


def with_unequal_depths(n_genes):
    return np.log2(tissues(4, seed=0, n_genes=n_genes)[0] + 1)


@pytest.mark.parametrize(
    "X",
    [
        with_unequal_depths(500),
        with_unequal_depths(12),
        np.log1p(catalogue(4, seed=0)[0] + 20),
        np.log1p(1e4 * tissues(8, seed=0, n_genes=200)[2]),
    ],
    ids=["depths", "narrow", "high counts", "scaled to one total"],
)
def test_other_forms_of_logs_are_noticed(X):
    with pytest.warns(bcv.BCVWarning) as caught:
        count(X)
    assert "logged" in [each.message.notice.kind for each in caught]


def test_shares_of_counts_are_not_taken_for_logs():
    X = programs(5, seed=0, n_cells=300, n_genes=400)[0].toarray()
    assert "logged" not in kinds(count(X / X.sum(axis=1, keepdims=True)))
