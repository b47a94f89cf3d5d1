"""Even out the noise of a matrix by row and by column."""

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata import (
    NOISE_SCALE,
    WHITENING_KEY,
    layer_matrix,
    layer_names,
    require_writable,
    whitened_scales,
)
from ..core.design import require_splittable
from ..core.matrix import blocks
from ..core.matrix.readers import open_reader
from ..core.matrix.source import Source
from ..core.notices import logger
from ..core.option_table import with_shared_docs
from ..core.options import Seed, boolean, check_options
from ..core.prepare.survey import Labels, Surveyed
from ..core.runtime.workers import one_blas_thread

_ORIGINAL = "unwhitened"


@with_shared_docs
def whiten(
    adata: AnnData,
    *,
    layer: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Divide each row and each column by an estimate of its noise scale.

    That keeps the signal's rank, its signs and its zeros. To choose a rank, `whiten=True` in :func:`bcvomics.tl.rank`
    does the same without storing a matrix, and works out of core.

    Scaling the rows also scales the column means. :func:`bcvomics.tl.rank` and :func:`bcvomics.tl.factorize` allow for
    that; `sc.pp.pca` does not, and may spend one component on the row scales.

    Parameters
    ----------
    adata
        The data, in memory: signed values, counts or 0/1, with or without NaN.
    layer
        The layer to whiten instead of `.X`.
    {random_state}
    {threads}
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if `copy`. `.X` or the layer becomes a new, whitened matrix, and the one it held moves to
        `.layers["unwhitened"]`. The scales are in `.obs["noise_scale"]` and `.var["noise_scale"]`, and
        `.uns["bcv_whiten"]` names the layer.

    Examples
    --------
    >>> import anndata, numpy as np
    >>> import bcvomics as bcv
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(2000, 200)) * np.repeat([1, 10], 100))
    >>> bcv.pp.whiten(adata)
    >>> adata.var["noise_scale"].iloc[[0, -1]].round().tolist()
    [1.0, 10.0]
    """
    require_writable(adata, copy=boolean("copy", copy))
    options = check_options(random_state=random_state, n_jobs=n_jobs, progress=progress)
    matrix = layer_matrix(adata, layer)
    source = Source(open_reader(matrix))
    if not source.in_memory:
        raise TypeError(
            "pp.whiten needs the matrix in memory. For backed or lazy data use tl.rank(adata, whiten=True)."
        )
    if _ORIGINAL in layer_names(adata):
        done = "This matrix is already whitened" if whitened_scales(adata, layer) else "An earlier run used that layer"
        raise ValueError(
            f"pp.whiten keeps its input in .layers[{_ORIGINAL!r}], which exists. {done}: to start again, restore the "
            f"matrix with adata.layers.pop({_ORIGINAL!r})."
        )
    require_splittable(source.shape)
    with one_blas_thread():
        settings, workers = options.settings, options.workers
        data = Surveyed.of(source, Labels(adata.var_names), settings, workers, whiten=True)
        weights = data.noise_weights(settings, workers)
    whitened = blocks.scaled(source.whole(workers), *weights)
    if sparse.issparse(matrix):
        kind = sparse.csr_matrix if isinstance(matrix, sparse.spmatrix) else sparse.csr_array
        whitened = kind(whitened, copy=True).asformat(matrix.format)

    adata = adata.copy() if copy else adata
    # This comes first because it turns a view into a copy; setting a view's .X would write into its parent.
    adata.uns[WHITENING_KEY] = {"layer": layer, "original": _ORIGINAL, "format_version": 1}
    adata.layers[_ORIGINAL] = layer_matrix(adata, layer)
    if layer is None:
        adata.X = whitened
    else:
        adata.layers[layer] = whitened
    adata.obs[NOISE_SCALE], adata.var[NOISE_SCALE] = np.reciprocal(weights.rows), np.reciprocal(weights.columns)
    logger.info("Whitened; the input is in .layers[%r], and the scales in .obs and .var[%r]", _ORIGINAL, NOISE_SCALE)
    return adata if copy else None
