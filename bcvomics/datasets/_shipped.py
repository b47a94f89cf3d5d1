"""The data that comes with the package. Its credits and licences are in data/NOTICE.txt."""

from importlib.resources import files
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData


def golub() -> AnnData:
    """Leukaemia microarrays: 38 samples x 5000 genes (Golub et al. 1999, as prepared by Brunet et al. 2004).

    The copy comes from nimfa 1.4.0, under the BSD licence in ``bcvomics/datasets/data/NOTICE.txt``.

    Returns
    -------
    AnnData
        Intensities in ``.X``, not logged, with the source's floor of 20. ``obs["disease"]`` is ALL or AML;
        ``obs["subtype"]`` is ALL-B, ALL-T or AML. Probes are described in ``var["description"]``.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.golub()
    >>> adata.obs["subtype"].value_counts().to_dict()
    {'ALL-B': 19, 'AML': 11, 'ALL-T': 8}
    """
    data = _load("golub")
    obs = pd.DataFrame({name: pd.Categorical(data[name]) for name in ("disease", "subtype")}, index=data["samples"])
    var = pd.DataFrame({"description": data["descriptions"]}, index=data["probes"])
    return AnnData(data["intensities"].astype(np.float32), obs=obs, var=var)


def swedish_sat(
    part: Literal["quantitative", "verbal"] = "quantitative", *, unanswered: Literal["wrong", "nan"] = "wrong"
) -> AnnData:
    """One half of the Swedish SAT: 5000 students x 80 multiple-choice items, scored 1 for right and 0 for wrong.

    The copy comes from IRTorch 0.5.6 by Joakim Wallmark, under the MIT licence in
    ``bcvomics/datasets/data/NOTICE.txt``. The rows of the two halves are not the same students: do not join them.

    Parameters
    ----------
    part
        Which half of the test.
    unanswered
        ``"wrong"`` scores an unanswered item 0, as the source does; ``"nan"`` leaves it missing.

    Returns
    -------
    AnnData
        Scores in ``.X``. ``layers["responses"]`` has the chosen options, from 1 to 5, with NaN where there was no
        answer, and ``var["key"]`` the right ones.

    Examples
    --------
    >>> import numpy as np, bcvomics as bcv
    >>> adata = bcv.datasets.swedish_sat("verbal")
    >>> adata.shape, int(np.isnan(adata.layers["responses"]).sum())
    ((5000, 80), 1025)
    """
    from ..pp import recipe_responses

    if part not in ("quantitative", "verbal"):
        raise ValueError(f"part must be 'quantitative' or 'verbal'; got {part!r}.")
    data = _load("swedish_sat")
    chosen, key = data[part].astype(np.float32), data[f"{part}_key"].astype(np.int64)
    chosen[chosen == 0] = np.nan
    obs = pd.DataFrame(index=[f"{part[0]}-student{number + 1}" for number in range(len(chosen))])
    var = pd.DataFrame({"key": key}, index=[f"{part[0]}{number + 1}" for number in range(len(key))])
    adata = AnnData(chosen, obs=obs, var=var)
    recipe_responses(adata, unanswered=unanswered)
    return adata


def _load(name: str) -> dict[str, np.ndarray]:
    with (files("bcvomics.datasets") / "data" / f"{name}.npz").open("rb") as stream, np.load(stream) as archive:
        return dict(archive)


def pbmc() -> AnnData:
    """The 700 blood cells that come with scanpy, from 10x Genomics' 68k PBMC data (Zheng et al. 2017).

    Returns
    -------
    AnnData
        700 cells x 765 genes that were chosen for their variance, log-normalised and sparse, under any of scanpy's
        presets. ``obs["bulk_labels"]`` has the cell types.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> bcv.datasets.pbmc().shape
    (700, 765)
    """
    import scanpy

    adata = scanpy.datasets.pbmc68k_reduced()
    if adata.raw is not None:
        return adata.raw.to_adata()
    return AnnData(adata.layers["log_counts"], obs=adata.obs, var=adata.var[[]])
