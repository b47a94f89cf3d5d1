"""What all recipes promise."""

from functools import partial

import anndata
import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse

import bcvomics as bcv

RECIPES = {
    "counts": partial(bcv.pp.recipe_counts, n_top_genes=None),
    "intensities": partial(bcv.pp.recipe_microarray, log=True),
    "responses": partial(bcv.pp.recipe_responses, key=[1, 2, 3, 4, 1]),
    "table": partial(bcv.pp.recipe_interaction),
}
pytestmark = pytest.mark.parametrize("layer", RECIPES)


@pytest.fixture
def X():
    X = np.random.default_rng(0).integers(1, 5, size=(40, 5)).astype(np.float32)
    X.flags.writeable = False
    return X


def test_in_place_and_copy_agree_and_keep_the_input(layer, X, caplog):
    adata = AnnData(X)
    copied = RECIPES[layer](adata, copy=True)
    assert not adata.uns
    assert layer not in adata.layers
    with caplog.at_level("INFO", logger="bcvomics"):
        assert RECIPES[layer](adata) is None
    np.testing.assert_array_equal(adata.X, copied.X)
    np.testing.assert_array_equal(adata.layers[layer], X)
    assert adata.uns["bcv_recipe"]["name"] == RECIPES[layer].func.__name__
    assert adata.uns["bcv_recipe"]["summary"] in caplog.text


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64])
def test_integers_agree_with_floats(layer, X, dtype):
    expected = RECIPES[layer](AnnData(X.astype(np.float64)), copy=True).X
    np.testing.assert_allclose(RECIPES[layer](AnnData(X.astype(dtype)), copy=True).X, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_leaves_its_parent_alone(layer, X):
    parent = AnnData(X.copy())
    view = parent[:30]
    RECIPES[layer](view)
    np.testing.assert_array_equal(parent.X, X)
    assert not parent.uns
    np.testing.assert_array_equal(view.X, RECIPES[layer](AnnData(X[:30]), copy=True).X)


@pytest.mark.filterwarnings("ignore:.*zarr")
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_a_second_run_is_refused_after_saving_until_the_input_is_restored(layer, X, form, tmp_path):
    first = RECIPES[layer](AnnData(X), copy=True)
    getattr(first, f"write_{form}")(tmp_path / f"a.{form}")
    adata = getattr(anndata, f"read_{form}")(tmp_path / f"a.{form}")
    with pytest.raises(ValueError, match="already been applied"):
        RECIPES[layer](adata)
    adata.X = adata.layers[layer].copy()
    RECIPES[layer](adata)
    np.testing.assert_array_equal(adata.X, first.X)
    assert adata.uns["bcv_recipe"]["summary"] == first.uns["bcv_recipe"]["summary"]


def test_a_layer_is_never_overwritten(layer, X):
    with pytest.raises(ValueError, match="already holds something else"):
        RECIPES[layer](AnnData(X, layers={layer: X + 1}))
    RECIPES[layer](AnnData(X, layers={layer: sparse.csr_matrix(X)}))


def test_failure_leaves_the_object_untouched(layer, X):
    X = X.copy()
    X[0, 0] = np.inf
    adata = AnnData(X.copy())
    with pytest.raises(ValueError, match=r"infinite|whole numbers"):
        RECIPES[layer](adata)
    np.testing.assert_array_equal(adata.X, X)
    assert not adata.uns
    assert layer not in adata.layers


def test_other_containers_get_a_remedy(layer, X, tmp_path):
    with pytest.raises(TypeError, match="AnnData"):
        RECIPES[layer](X)
    AnnData(X).write_h5ad(tmp_path / "a.h5ad")
    with pytest.raises(TypeError, match="to_memory"):
        RECIPES[layer](anndata.read_h5ad(tmp_path / "a.h5ad", backed="r"))
