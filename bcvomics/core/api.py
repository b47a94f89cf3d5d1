"""The entry point for plain matrices."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from . import engine
from .matrix.readers import open_reader
from .matrix.source import Source
from .plan.docstrings import with_shared_docs
from .plan.groups import with_groups
from .plan.options import Aim, Folds, Loss, ModelName, Rule, Seed, options_among
from .prepare.survey import Labels
from .result import Result


def open_matrix(matrix: Any) -> tuple[Source, Labels]:
    """A plain matrix as a source, with its column names if it has any."""
    labels = Labels(matrix.columns, row_names=matrix.index) if isinstance(matrix, pd.DataFrame) else Labels()
    return Source(open_reader(matrix)), labels


@with_shared_docs
def cross_validate(
    X: Any,
    model: ModelName = "pca",
    *,
    aim: Aim = "predict",
    covariates: Any = None,
    groups: Any = None,
    max_rank: int | None = None,
    ranks: Iterable[int] | None = None,
    folds: Folds = "auto",
    holdouts: Iterable[tuple[Any, Any]] | None = None,
    n_repeats: int | None = None,
    rule: Rule = "1se",
    residual: str | None = None,
    loss: Loss = "frobenius",
    whiten: bool | None = None,
    rotate: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Choose the rank of a matrix by bi-cross-validation (Owen and Perry 2009).

    Parameters
    ----------
    X
        Observations x variables: an array, sparse matrix, DataFrame, Dask array, or HDF5 or zarr array. It is never
        modified.
    {options}
    covariates
        What to remove from every column first, for PCA and the SVD: a DataFrame or array with a row for each
        observation. Numbers get a slope, and all else an effect for each level. The mean is always removed too.
    groups
        A label for each row, such as its person, donor or site. Rows with the same label are held out together.
    {random_state}
    {threads}

    Returns
    -------
    Result
        The rank and the curves.

    Examples
    --------
    >>> import numpy as np
    >>> import bcvomics as bcv
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4)) @ rng.normal(size=(4, 80)) + rng.normal(size=(200, 80))
    >>> bcv.cross_validate(X).rank
    4
    """
    options = options_among(locals())
    source, labels = open_matrix(X)
    return engine.run(with_groups(source, groups), options, labels, covariates)
