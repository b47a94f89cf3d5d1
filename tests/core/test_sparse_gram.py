import numpy as np
import pytest
from scipy import sparse

from bcvomics.core.matrix.kernels import sparse_gram


@pytest.mark.parametrize("shape", [(2500, 150), (1024, 64), (600, 33), (40, 90)])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("stored_as", [np.float32, np.float64])
def test_columns_of_any_density_give_the_dense_product(shape, index_type, stored_as):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape).astype(stored_as).astype(np.float64) * (rng.random(shape) < rng.random(shape[1]) ** 2)
    X[5], X[:, 7] = 0, 0
    block = sparse.csr_array(X)
    block.indices, block.indptr = block.indices.astype(index_type), block.indptr.astype(index_type)
    np.testing.assert_allclose(sparse_gram(block), X.T @ X, atol=1e-10)


def test_values_beyond_single_precision_are_summed_as_they_are():
    X = 1e100 * np.random.default_rng(0).random((600, 40))
    np.testing.assert_allclose(sparse_gram(sparse.csr_array(X)), X.T @ X, rtol=1e-12)
