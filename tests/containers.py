"""One matrix in every container that users have."""

import anndata as ad
import dask.array as da
import numpy as np
from scipy import sparse

KINDS = ["dense", "csr", "backed dense", "backed csr", "backed csc", "dask"]


def contained(X, kind, folder, obs=None):
    """An AnnData of the dense matrix X."""
    if kind == "dask":
        return ad.AnnData(da.from_array(X, chunks=(37, -1)), obs=obs)
    convert = {"dense": np.array, "csr": sparse.csr_matrix, "csc": sparse.csc_matrix}[kind.split()[-1]]
    adata = ad.AnnData(convert(X), obs=obs)
    if not kind.startswith("backed"):
        return adata
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(folder / "data.h5ad")
    return ad.read_h5ad(folder / "data.h5ad", backed="r")
