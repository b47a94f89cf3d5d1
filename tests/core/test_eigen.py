import numpy as np
import pytest
from scipy import sparse

from bcvomics.core.linalg.effects import Centred
from bcvomics.core.linalg.eigen import lanczos_eigenpairs, leading_spectrum, top_eigenpairs
from bcvomics.core.matrix.blocks import as_block

NOISE = sparse.random_array((700, 600), density=0.05, format="csr", rng=0)
AWKWARD = {
    "noise": NOISE,
    "wide": NOISE.T,
    "every value twice": sparse.block_diag([NOISE[:350, :300]] * 2),
    "all values equal": sparse.eye_array(700, 600),
    "rank 3": NOISE[:, :3] @ NOISE[:3],
    "one value dwarfs the rest": NOISE + 1e3 * NOISE[:, :1] @ NOISE[:1],
}


def test_lanczos_agrees_with_lapack_to_rounding():
    gram = (NOISE.T @ NOISE).toarray()
    values, vectors = lanczos_eigenpairs(gram.__matmul__, 600, 30)
    expected_values, expected_vectors = (each[..., ::-1][..., :30] for each in np.linalg.eigh(gram))
    np.testing.assert_allclose(values, expected_values, rtol=1e-12)
    np.testing.assert_allclose(
        vectors * np.sign(np.sum(vectors * expected_vectors, axis=0)), expected_vectors, atol=1e-10
    )


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("k", [2, 30])
def test_no_value_is_missed_in_an_awkward_spectrum(name, k):
    matrix = as_block(AWKWARD[name])
    expected = np.linalg.svd(matrix.toarray(), compute_uv=False)[:k] ** 2
    from_products = leading_spectrum(Centred.of(matrix, None), k).values
    from_gram = top_eigenpairs((matrix.T @ matrix).toarray(), k)[0]
    for values in (np.pad(from_products, (0, k - len(from_products))), from_gram):
        np.testing.assert_allclose(values, expected, rtol=1e-10, atol=1e-13 * expected[0])
