import dataclasses
import inspect

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from reference import planted, planted_counts
from scipy import sparse

import bcvomics as bcv

X = planted((120, 60), 3)
MASK = np.arange(60) % 3 > 0


@pytest.fixture
def adata():
    return ad.AnnData(X.copy(), layers={"other": planted((120, 60), 5)}, obsm={"X_some": planted((120, 30), 2)})


def error(adata, **options):
    return bcv.tl.rank(adata, copy=True, **options).uns["bcv"]["error"]


def test_both_calls_take_the_same_options():
    on_matrix, on_adata = (
        [(each.name, each.kind, each.default) for each in list(inspect.signature(f).parameters.values())[1:]]
        for f in (bcv.cross_validate, bcv.tl.rank)
    )
    assert on_adata[: len(on_matrix)] == on_matrix
    assert [each[0] for each in on_adata[len(on_matrix) :]] == [
        "layer",
        "obsm",
        "mask_var",
        "mask_obs",
        "use_raw",
        "drop_straightliners",
        "key_added",
        "copy",
    ]


def test_the_result_is_stored_under_the_fields_own_names(adata):
    assert bcv.tl.rank(adata, key_added="mine", n_resamples=10) is None
    assert set(adata.uns["mine"]) == {field.name for field in dataclasses.fields(bcv.Result)} | {"format_version"}
    assert (type(adata.uns["mine"]["rank"]), adata.uns["mine"]["rank"], adata.uns["mine"]["format_version"]) == (
        int,
        3,
        1,
    )
    np.testing.assert_array_equal(adata.X, X)


def test_layers_embeddings_and_masks_select_the_matrix(adata):
    def plain(matrix):
        return bcv.cross_validate(matrix).error

    np.testing.assert_array_equal(error(adata, layer="other"), plain(adata.layers["other"]))
    np.testing.assert_array_equal(error(adata, mask_var=MASK), plain(X[:, MASK]))
    adata.var["highly_variable"], adata.var["rest"] = MASK, ~MASK
    np.testing.assert_array_equal(error(adata), plain(X[:, MASK]))
    np.testing.assert_array_equal(error(adata, mask_var="rest"), plain(X[:, ~MASK]))
    np.testing.assert_array_equal(error(adata, mask_var=None), plain(X))
    np.testing.assert_array_equal(error(adata, obsm="X_some"), plain(adata.obsm["X_some"]))
    assert not adata.uns


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix])
def test_a_view_becomes_a_copy_and_its_parent_is_untouched(container):
    parent = ad.AnnData(container(X))
    view = parent[10:, MASK]
    with pytest.warns(ad.ImplicitModificationWarning):
        bcv.tl.rank(view)
    np.testing.assert_allclose(view.uns["bcv"]["error"], bcv.cross_validate(X[10:, MASK]).error)
    assert not parent.uns


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_duplicate_names_do_not_matter():
    adata = ad.AnnData(
        X, obs=pd.DataFrame(index=["c"] * 120), var=pd.DataFrame({"highly_variable": MASK}, ["nan"] * 60)
    )
    bcv.tl.rank(adata)
    bcv.tl.factorize(adata)
    assert bcv.tl.top_features(adata, 2)["feature"].tolist() == ["nan"] * 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "counts"}, "no layer 'counts'. The object has: 'other'"),
        ({"obsm": "X_pca"}, "has: 'X_some'"),
        ({"obsm": "X_some", "layer": "other"}, "not both"),
        ({"obsm": "X_some", "mask_var": MASK}, "has none"),
        ({"mask_var": "absent"}, "not a column"),
        ({"mask_var": MASK[1:]}, "each of the 60"),
        ({"mask_var": MASK * 1}, "boolean"),
        ({"mask_var": MASK & False}, "120 x 0"),
        ({"key_added": "a/b"}, "without '/'"),
        ({"model": "nmf"}, r"minimum is -\d.*scaled.*model=\"pca\".*layer='other'"),
    ],
)
def test_a_refusal_leaves_the_object_as_it_was(adata, options, message):
    with pytest.raises(ValueError, match=message):
        bcv.tl.rank(adata, **options)
    assert not adata.uns


def test_each_call_points_to_the_other(adata):
    with pytest.raises(TypeError, match="cross_validate"):
        bcv.tl.rank(X)
    with pytest.raises(TypeError, match=r"tl\.rank"):
        bcv.cross_validate(adata)


def round_trips(adata, folder, lazily=True):
    adata.write_h5ad(folder / "stored.h5ad")
    adata.write_zarr(folder / "stored.zarr")
    yield ad.read_h5ad(folder / "stored.h5ad")
    yield ad.read_zarr(folder / "stored.zarr")
    if lazily:
        yield ad.experimental.read_lazy(folder / "stored.zarr")


@pytest.mark.parametrize(
    "options",
    [
        {"whiten": True},
        {"model": "nmf", "folds": (2, 2), "random_state": 2**63 - 1, "mask_var": MASK, "max_rank": 8},
        {"model": "svd", "holdouts": [(range(50), range(20))], "ranks": range(8)},
    ],
)
def test_results_survive_h5ad_and_zarr(options, tmp_path):
    adata = ad.AnnData(planted_counts((120, 60), 3, depth=5) + np.eye(120, 60))
    bcv.tl.rank(adata, **options)
    bcv.tl.factorize(adata)
    before = bcv.tl.result(adata)
    for reopened in round_trips(adata, tmp_path):
        np.testing.assert_equal(dataclasses.asdict(bcv.tl.result(reopened)), dataclasses.asdict(before))
        np.testing.assert_array_equal(bcv.pl.rank(reopened, show=False).lines[0].get_ydata(), before.error)
        bcv.tl.factorize(reopened, key_added="again")
        np.testing.assert_allclose(reopened.obsm["X_again"], adata.obsm["X_bcv"], atol=1e-6)


def test_format_1_opens():
    stored = {
        "format_version": 1,
        **{"rank": 1, "rank_min": 2, "rank_1se": 1, "rank_knee": 1},
        **{"ranks": [0, 1, 2], "error": [4.0, 1.1, 1.0], "se": [0.5, 0.2, 0.0], "train_error": [4.0, 0.9, 0.7]},
        **{"holdout_error": [[4.0, 1.1, 1.0]], "converged": [[True] * 3], "notes": ["A note."]},
        "params": {
            **{"model": "pca", "max_rank": 2, "folds": [2, 2], "n_repeats": 1, "rule": "1se", "residual": "I"},
            **{"loss": "frobenius", "whiten": False, "rotate": False, "random_state": 0, "shape": [120, 60]},
            **{"layer": None, "obsm": None, "mask_var": None, "var_mask": None},
            **{"adata_shape": [120, 60], "var_checksum": 0},
        },
    }
    adata = ad.AnnData(X, uns={"bcv": stored})
    assert str(bcv.tl.result(adata)).startswith("Rank 1 (pca")
    bcv.tl.factorize(adata)
    assert adata.obsm["X_bcv"].shape == (120, 1)
    adata.uns["bcv"]["format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        bcv.tl.result(adata)


def test_a_result_from_before_subsetting_is_called_stale(adata):
    bcv.tl.rank(adata)
    assert "before the object changed shape" in bcv.tl.result(adata[:50]).notes[0]
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.rank again"):
        bcv.tl.factorize(adata[:50].copy())


def test_pbmc_is_steady_over_seeds_and_survives_storage(pbmc, tmp_path):
    adata = ad.AnnData(pbmc.X, pbmc.obs.copy(), pbmc.var[["highly_variable"]])
    ranks = []
    for seed in range(10):
        bcv.tl.rank(adata, random_state=seed)
        ranks.append(adata.uns["bcv"]["rank"])
    assert min(ranks) > 0
    assert np.ptp(ranks) <= 2
    for reopened in round_trips(adata, tmp_path, lazily=False):
        assert bcv.pl.rank(reopened, show=False).get_title() == f"{ranks[-1]} principal components"


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_the_summary_tells_only_of_what_was_done_to_the_scored_matrix():
    def told(phrase, **options):
        bcv.tl.rank(counts, **options)
        return phrase in " ".join(bcv.tl.result(counts).notes)

    counts = ad.AnnData(np.random.default_rng(0).poisson(3, (60, 30)))
    bcv.pp.recipe_counts(counts)
    assert told("took log")
    assert not told("took log", layer="counts")
    counts.X = counts.layers["counts"].copy()
    assert not told("took log")
    bcv.pp.whiten(counts)
    assert told("Whitened")
