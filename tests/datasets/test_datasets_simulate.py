import anndata
import numpy as np
import pytest

import bcvomics as bcv


@pytest.mark.parametrize("shape", [(50, 40), (20, 70)])
@pytest.mark.parametrize("pattern", ["binary", "geometric"])
def test_signal_and_curves_match_their_definitions(pattern, shape):
    adata = bcv.datasets.simulate(pattern, shape=shape, rank=6, strength=0.7)
    signal, order = adata.layers["signal"], np.arange(min(shape))
    values = np.linalg.svd(signal, compute_uv=False)
    np.testing.assert_allclose(values / values[0], order < 6 if pattern == "binary" else 0.5**order, atol=1e-12)
    np.testing.assert_allclose(adata.uns["singular_values"], values, atol=1e-10)
    assert (signal**2).mean() == pytest.approx(0.7)
    assert (adata.X - signal).var() == pytest.approx(1, abs=0.15)

    u, s, vt = np.linalg.svd(adata.X, full_matrices=False)
    error = np.array([((u[:, :k] * s[:k] @ vt[:k] - signal) ** 2).mean() for k in range(min(shape) + 1)])
    np.testing.assert_allclose(adata.uns["true_error"], error)
    np.testing.assert_allclose(adata.uns["regret"], error / error.min())
    assert adata.uns["oracle_rank"] == error.argmin()


@pytest.mark.parametrize("options", [{"rank": 0}, {"strength": 0}])
def test_pure_noise_survives_saving(options, tmp_path):
    bcv.datasets.simulate(**options).write_h5ad(tmp_path / "noise.h5ad")
    uns = anndata.read_h5ad(tmp_path / "noise.h5ad").uns
    assert (uns["oracle_rank"], uns["regret"][0], uns["regret"][1]) == (0, 1, np.inf)


def test_seeds():
    first, again, other = (bcv.datasets.simulate(random_state=seed).X for seed in (1, np.random.default_rng(1), 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("options", [{"pattern": "flat"}, {"rank": 41}, {"shape": (5,)}, {"strength": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        bcv.datasets.simulate(**options)
