"""One run, from start to end. The aim does the work."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from typing import Any

import pandas as pd

from .aims import AimName
from .aims.base import Run
from .design import removed_from, require_separable, require_splittable, with_groups
from .matrix.readers import open_reader
from .matrix.source import Source
from .notices import announce, logger
from .option_table import with_shared_docs
from .options import Folds, Loss, ModelName, Options, Rule, Seed, options_among
from .prepare.survey import Labels
from .resampling import with_stability
from .result import Result, with_notices
from .runtime.workers import one_blas_thread


def open_matrix(matrix: Any) -> tuple[Source, Labels]:
    """A plain matrix as a source, with its column names if it has any."""
    labels = Labels(matrix.columns, row_names=matrix.index) if isinstance(matrix, pd.DataFrame) else Labels()
    return Source(open_reader(matrix)), labels


@with_shared_docs
def cross_validate(
    X: Any,
    model: ModelName = "pca",
    *,
    aim: AimName = "predict",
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
    n_resamples: int = 0,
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
    return run(with_groups(source, groups), options, labels, covariates)


def run(source: Source, options: Options, labels: Labels, covariates: Any = None) -> Result:
    """Choose the rank of `source`, and warn of what needs action."""
    result = choose_rank(source, options, labels, covariates)
    announce(result.notices)
    return result


def choose_rank(source: Source, options: Options, labels: Labels, covariates: Any = None) -> Result:
    """Choose the rank of `source`, less the effects of any covariates, and leave the notices in the result."""
    require_splittable(source.shape)
    require_separable(source, options)
    logger.info("Scoring %s on %d observations (rows) x %d variables (columns)", options.model_name, *source.shape)
    with one_blas_thread(), closing(source.reader):
        adjusted, own, removed = removed_from(source, options, covariates)
        result = options.aim.count(adjusted, Run(own, labels, source.shape))
        if options.n_resamples:
            result = with_stability(result, source, options, labels, covariates)
    if source.groups is not None:
        result = replace(result, params=result.params | {"n_groups": int(source.groups.max()) + 1})
    if removed is None:
        return result
    result = replace(result, params=result.params | {"covariates": removed.terms.names})
    return with_notices(result, [*result.notices, *removed.notices])
