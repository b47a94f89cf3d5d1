import numpy as np
import pytest
from scipy import sparse

from bcvomics.core.matrix import blocks, simd
from bcvomics.core.runtime.compiling import JIT_IS_ON


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_sparse_products_equal_dense_ones_at_every_width(index_type):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 120)) * (rng.random((90, 120)) < np.linspace(0, 0.35, 90)[:, None])
    block = sparse.csr_array(X)
    block.indices, block.indptr = block.indices.astype(index_type), block.indptr.astype(index_type)
    np.testing.assert_allclose(blocks.gram(block), X.T @ X, atol=1e-12)
    for width in range(75):
        right, left = rng.normal(size=(120, width)), rng.normal(size=(90, width))
        np.testing.assert_allclose(blocks.dot(block, right), X @ right, atol=1e-12)
        np.testing.assert_allclose(blocks.tdot(block, left), X.T @ left, atol=1e-12)


@pytest.mark.skipif(not JIT_IS_ON, reason="nothing is compiled")
def test_the_vector_code_is_in_use():
    assert simd.vector_code_works()
