import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from reference import planted
from sklearn.neighbors import kneighbors_graph

import bcvomics as bcv

KINDS = {"repeated_rows", "centred_groups", "constant_row_sums", "total_column", "smoothed_rows", "dependent_noise"}


def noticed(kind, *arguments, **options):
    with pytest.warns(bcv.BCVWarning) as caught:
        result = bcv.cross_validate(*arguments, **options)
    (notice,) = [each.message.notice for each in caught if each.message.notice.kind == kind]
    return result, notice


@pytest.mark.parametrize(("shape", "size"), [((24, 400), 2), ((96, 300), 2), ((60, 300), 3), ((200, 60), 2)])
def test_groups_that_were_regressed_out(shape, size):
    donor = pd.Categorical(np.arange(shape[0]) // size)
    adata = ad.AnnData(planted(shape, 3), obs=pd.DataFrame({"donor": donor}, np.arange(shape[0]).astype(str)))
    adata.obs["sex"] = pd.Categorical(donor.codes % 2)
    regressed = adata.copy()
    sc.pp.regress_out(regressed, "donor")
    sc.pp.scale(regressed)
    with pytest.warns(bcv.BCVWarning, match="within each 'donor', as after sc.pp.regress_out"):
        bcv.tl.rank(regressed)
    result = bcv.tl.result(regressed)
    assert result.rank == noticed("centred_groups", regressed.X)[0].rank == 3
    for each in (adata, regressed):
        bcv.tl.rank(each, **result.notices[0].remedies[0])
        assert each.uns["bcv"]["rank"] == 3


@pytest.mark.filterwarnings("ignore:Each row sums to a constant")
@pytest.mark.parametrize("n", [14, 25, 40])
@pytest.mark.parametrize("scaled", [False, True])
def test_rows_that_sum_to_a_constant(n, scaled):
    rng = np.random.default_rng(n)
    X = 2 * planted((4000, n), 4, noise=0) + rng.normal(size=(4000, n)) * np.exp(rng.normal(0, 0.2, n))
    X -= X.mean(axis=1, keepdims=True)
    X = (X / X.std(axis=0) if scaled else X).astype(np.float32)
    assert noticed("constant_row_sums", X, whiten=True, folds=(2, 2))[0].rank == 4
    assert noticed("constant_row_sums", X, aim="detect")[0].rank == 4
    assert "constant_row_sums" in [notice.kind for notice in bcv.cross_validate(X).notices]


@pytest.mark.parametrize(("shape", "n_copies"), [((40, 500), 6), ((100, 300), 100), ((1500, 100), 1500)])
def test_repeated_rows(shape, n_copies):
    X = planted(shape, 3)
    result, notice = noticed("repeated_rows", np.vstack((X, X[:n_copies])))
    assert (result.rank, result.params["shape"]) == (3, [shape[0] + n_copies, shape[1]])
    assert f"{n_copies:,} of the" in notice.text


def test_totals_of_some_columns_are_named():
    ratings = np.clip(np.round(0.7 * planted((400, 24), 3) + 3), 1, 5)
    frame = pd.DataFrame(ratings).rename(columns="q{}".format)
    frame.insert(8, "first_sum", ratings[:, :8].sum(axis=1))
    frame["second_mean"] = ratings[:, 8:15].mean(axis=1).round(2)
    frame["reversed"] = ratings[:, 16:20].sum(axis=1) + (6 - ratings[:, 20:]).sum(axis=1)
    assert noticed("total_column", frame)[1].concerns == ("first_sum", "second_mean", "reversed")


@pytest.mark.parametrize("shape", [(600, 400), (2000, 300)])
def test_values_that_were_smoothed_over_neighbours(shape):
    X = planted(shape, 3)
    u, s, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    smoothed = kneighbors_graph((u * s)[:, :10], 15, include_self=True) @ X / 15
    result, _ = noticed("smoothed_rows", smoothed, max_rank=40)
    assert result.rank == 3


def test_clean_real_data_gets_none_of_these(data_dir, pbmc):
    sets = {path.stem: ad.read_h5ad(path) for path in sorted((data_dir / "labelled").glob("[qs]*/*.h5ad"))}
    sets |= {"pbmc": pbmc.copy(), "golub": bcv.pp.recipe_microarray(bcv.datasets.golub(), copy=True)}
    sets["kidney"] = bcv.read(data_dir / "kidney" / "kidney1500_expr.csv.gz", transpose=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        for name, adata in sets.items():
            bcv.tl.rank(adata, n_repeats=4)
            assert not KINDS & {notice.kind for notice in bcv.tl.result(adata).notices}, name


@pytest.mark.parametrize("shape", [(17, 800), (800, 17)])
def test_a_short_side_with_many_components_is_not_taken_for_smoothed(shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(shape[0], 16)) * np.geomspace(30, 0.3, 16) @ rng.normal(size=(16, shape[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        result = bcv.cross_validate(X + 0.01 * rng.normal(size=shape), n_repeats=4)
    assert result.rank >= 8
    assert "smoothed_rows" not in [notice.kind for notice in result.notices]


def test_many_clear_components_are_not_smoothing():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(400, 60)) * np.arange(1, 61) ** -0.6 @ rng.normal(size=(60, 300))
    result = bcv.cross_validate(signal + 0.1 * rng.normal(size=(400, 300)))
    assert result.rank == 60
    assert "smoothed_rows" not in {notice.kind for notice in result.notices}
