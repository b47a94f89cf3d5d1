"""The scikit-learn transformer."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_non_negative, validate_data

from .core import engine, fitting
from .core.aims import AimName
from .core.covariates import as_frame
from .core.design import with_groups
from .core.engine import open_matrix
from .core.models import MODELS
from .core.models.base import RowScores
from .core.notices import alert, announce, warn
from .core.option_table import with_shared_docs
from .core.options import Folds, Loss, ModelName, Rule, Seed, aim_and_model, make_workers, options_among, whole_number
from .core.prepare.survey import Labels

_TAKE_GAPS = ("pca", "svd", "nmf")


@with_shared_docs
class Factorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that chooses its own number of components.

    It takes arrays, sparse matrices and DataFrames, with NaN for missing values. The options are those of
    :func:`cross_validate`; `covariates` go to `fit` and `transform`, since they have a row for each observation.

    Parameters
    ----------
    {options}
    n_components
        The number to fit. `None` chooses it, and takes one, with a warning, where the choice is 0.
    {random_state}
    {threads}

    Attributes
    ----------
    n_components_ : int
        The number that was fitted.
    components_ : numpy.ndarray
        Components x variables, on the data's own scale.
    result_ : Result or None
        The evidence for that number. It is `None` if `n_components` was given.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> X = bcv.datasets.simulate("binary", shape=(300, 100), rank=5).X
    >>> bcv.Factorizer().fit(X[:250]).transform(X[250:]).shape
    (50, 5)
    """

    def __init__(
        self,
        model: ModelName = "pca",
        *,
        aim: AimName = "predict",
        n_components: int | None = None,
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
    ) -> None:
        self.model, self.aim, self.n_components = model, aim, n_components
        self.max_rank, self.ranks, self.rule = max_rank, ranks, rule
        self.folds, self.holdouts, self.n_repeats = folds, holdouts, n_repeats
        self.residual, self.loss, self.whiten, self.rotate = residual, loss, whiten, rotate
        self.n_resamples, self.random_state, self.n_jobs, self.progress = n_resamples, random_state, n_jobs, progress

    def fit(self, X: Any, y: Any = None, covariates: Any = None, groups: Any = None) -> Self:
        """Choose the number of components, and fit them. Rows of one group are held out together. `y` is not used."""
        self._fit(X, covariates, groups)
        return self

    def fit_transform(self, X: Any, y: Any = None, covariates: Any = None, groups: Any = None) -> Any:
        """Fit, and return the scores of the same rows."""
        return self._fit(X, covariates, groups)

    def transform(self, X: Any, covariates: Any = None) -> Any:
        """The scores of these rows, each on its own."""
        return self._scored(X, covariates).scores

    def score_samples(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Each row's p-value: the share of the fitted rows of like depth that fit as badly. See :doc:`new-data`."""
        return self._scored(X, covariates).slots["fit_pvalue"]

    def _scored(self, X: Any, covariates: Any) -> RowScores:
        check_is_fitted(self)
        source, terms = open_matrix(self._checked(X, reset=False))[0], self._fitted.terms
        frame = None if covariates is None else as_frame(covariates, source.shape[0]).rename(columns=str)
        if set(() if frame is None else frame.columns) != set(names := [] if terms is None else terms.names):
            raise ValueError(f"transform needs the same covariates as fit had: {names or 'none'}.")
        workers = make_workers(self.n_jobs, self.progress)
        labels, frame = Labels(getattr(self, "feature_names_in_", None)), None if frame is None else frame[names]
        scored, notices = fitting.score_new(self._fitted, source, frame, workers, labels)
        announce(notices)
        return scored

    def _fit(self, X: Any, covariates: Any, groups: Any) -> np.ndarray:
        options = options_among(self.get_params())
        source = open_matrix(self._checked(X, reset=True))[0]
        labels, result = Labels(getattr(self, "feature_names_in_", None)), None
        if self.n_components is None:
            result = engine.run(with_groups(source, groups), options, labels, covariates)
            if result.rank == 0:
                warn(alert("rank_zero", "One component is fitted all the same, as a next step needs a column."))
        rank = whole_number("n_components", self.n_components, 1) if result is None else max(result.rank, 1)
        if rank > (limit := options.model.rank_limit(*source.shape)):
            raise ValueError(f"n_components={rank} is more than the matrix can fit. The limit is {limit}.")
        self._fitted, (scores, _), _ = fitting.factorize(source, rank, options, labels, covariates)
        self.n_components_, self.components_, self.result_ = rank, self._fitted.loadings.T, result
        return scores

    def _checked(self, X: Any, *, reset: bool) -> Any:
        least = 2 if reset else 1
        X = validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            ensure_all_finite="allow-nan" if self.model in _TAKE_GAPS else True,
            ensure_min_samples=least,
            ensure_min_features=least,
        )
        aim, model = aim_and_model(self.aim, self.model)
        if (aim.fit or MODELS[model].fit).non_negative:
            check_non_negative(X, "Factorizer")
        return X

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.model in _TAKE_GAPS
        # scikit-learn reads the tags before `fit` has refused any wrong options.
        with suppress(ValueError):
            tags.input_tags.positive_only = MODELS[aim_and_model(self.aim, self.model)[1]].non_negative
        return tags
