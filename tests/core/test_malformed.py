"""Sparse matrices whose indices point outside them, which SciPy builds without complaint."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.matrix.readers import require_valid

COUNTS = np.random.default_rng(0).poisson(2.0, (30, 20)).astype(float)
FORMATS = ["csr", "csc", "bsr", "coo", "lil", "dok"]


def with_index(layout, index):
    matrix = sparse.csr_matrix(COUNTS).asformat(layout)
    if layout == "coo":
        matrix.col[3] = index
    elif layout == "lil":
        matrix.rows[0][-1] = index
    elif layout == "dok":
        matrix._dict[0, index] = 1.0
    else:
        matrix.indices[3] = index
    return matrix


@pytest.mark.parametrize("layout", FORMATS)
@pytest.mark.parametrize("index", [-1, 30, 10**9])
def test_an_index_out_of_range_is_refused_in_every_format(layout, index):
    with pytest.raises(ValueError, match=f"malformed.*index {index:,}, outside"):
        bcv.cross_validate(with_index(layout, index))


@pytest.mark.parametrize(("position", "value"), [(0, 1), (5, 10**8), (5, -3), (-1, 10**8)])
def test_bad_row_pointers_are_refused(position, value):
    matrix = sparse.csr_array(COUNTS)
    matrix.indptr[position] = value
    with pytest.raises(ValueError, match=r"malformed.*indptr"):
        bcv.cross_validate(matrix)


@pytest.mark.parametrize("layout", [*FORMATS, "dia"])
@pytest.mark.parametrize("values", [COUNTS, 0 * COUNTS, COUNTS[:, :0]])
def test_sound_matrices_pass(layout, values):
    matrix = sparse.coo_array(values).asformat(layout)
    assert require_valid(matrix) is matrix


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    "call",
    [
        bcv.tl.rank,
        lambda adata: bcv.tl.rank(adata, "nmf", mask_var=np.arange(20) > 2),
        bcv.tl.compare,
        bcv.pp.whiten,
        lambda adata: bcv.compare(adata.X),
        lambda adata: bcv.cross_validate(da.from_array(adata.X, chunks=-1, asarray=False)),
    ],
)
def test_every_entry_point_refuses(call, layout):
    with pytest.raises(ValueError, match="malformed"):
        call(ad.AnnData(with_index(layout, 10**9)))
