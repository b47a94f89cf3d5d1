"""Run several rank choosers on one matrix, and tabulate their answers."""

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..core import engine
from ..core.design import block_design, require_splittable
from ..core.engine import open_matrix
from ..core.matrix.source import Source
from ..core.option_table import with_shared_docs
from ..core.options import Folds, ModelName, Options, Rule, Seed, one_of, options_among
from ..core.prepare.survey import Labels, Surveyed
from ..core.runtime.workers import one_blas_thread
from . import _spectral
from ._from_matrix import Correlations, eastment_krzanowski, empirical_kaiser, horn, parallel_analysis, velicer_map
from ._spectral import Choice, Scree, minka, spectrum_of

_FROM_SPECTRUM: dict[str, Callable[[Scree], Choice]] = {
    "bic1": partial(_spectral.bic, variant=1),
    "bic2": partial(_spectral.bic, variant=2),
    "bic3": partial(_spectral.bic, variant=3),
    "minka": minka,
    "gavish_donoho": _spectral.gavish_donoho,
    "kaiser": _spectral.kaiser,
    "broken_stick": _spectral.broken_stick,
    "elbow": _spectral.elbow,
}
_FROM_MATRIX = {"eastment_krzanowski": eastment_krzanowski, "parallel_analysis": parallel_analysis}
_FROM_CORRELATIONS = {"parallel_correlations": horn, "empirical_kaiser": empirical_kaiser, "velicer_map": velicer_map}
_FROM_ENGINE = ("bcv", "wold")
QUICK_METHODS = ("bcv", *_FROM_SPECTRUM)
METHODS = (*QUICK_METHODS, "wold", *_FROM_MATRIX, *_FROM_CORRELATIONS)
_FEWEST_VALUES = 3
_GAPS = 'There are missing values, so the hold-outs are scattered cells (folds="speckled").'


@with_shared_docs
def compare(
    X: Any,
    model: ModelName = "pca",
    *,
    methods: str | Iterable[str] | None = None,
    max_rank: int | None = None,
    folds: Folds = "auto",
    rule: Rule = "1se",
    whiten: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Set the rank that bi-cross-validation chooses beside the choices of other methods.

    Parameters
    ----------
    X
        Observations x variables, as for :func:`~bcvomics.cross_validate`. It is never modified.
    model
        As for :func:`~bcvomics.cross_validate`. Methods other than `"bcv"` and `"wold"` need `"pca"` or `"svd"`.
    methods
        The rows of the table. `None` gives `"bcv"`, `"bic1"`, `"bic2"`, `"bic3"`, `"minka"`, `"gavish_donoho"`,
        `"kaiser"`, `"broken_stick"` and `"elbow"`. The slow `"wold"`, `"eastment_krzanowski"` and
        `"parallel_analysis"` run only when named, or with `"all"`. So do the rules for questionnaires, which work on
        correlations and take missing values: `"parallel_correlations"`, `"empirical_kaiser"` and `"velicer_map"`.
    max_rank
        The highest rank that any method may choose. With `None`, the BICs, the elbow and Eastment-Krzanowski try
        half of the spectrum, up to rank 100, and `"bcv"` and `"wold"` their usual range.
    folds
        The hold-outs of `"bcv"`. A pair also groups the rows and columns for `"eastment_krzanowski"`, which
        otherwise deletes one of each at a time.
    rule
        How `"bcv"` and `"wold"` read their curves: `"1se"`, `"min"` or `"knee"`.
    whiten
        Divide each row and column by its estimated noise scale first, for every method.
    {random_state}
    {threads}

    Returns
    -------
    pandas.DataFrame
        Indexed by method. `rank` is missing where a method does not apply, and `note` then says why; it also holds
        any caution about an answer. `.attrs` has the `singular_values`, for :func:`bcvomics.pl.compare`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> X = bcv.datasets.simulate("binary", shape=(300, 100), rank=5).X
    >>> bcv.compare(X, methods=["bcv", "bic1", "minka"])["rank"].tolist()
    [5, 5, 5]
    """
    options, names = options_among(locals()), check_methods(methods)
    source, labels = open_matrix(X)
    return run(source, names, options, labels)


def check_methods(methods: Any) -> list[str]:
    """The names of the rows, in the user's order and each once."""
    if methods is None:
        return list(QUICK_METHODS)
    if isinstance(methods, str):
        methods = METHODS if methods == "all" else [methods]
    if not isinstance(methods, Iterable):
        raise TypeError(f'methods must be a list of names, "all" or None, not {methods!r}.')
    if not (names := [str(one_of("Each of methods", name, METHODS)) for name in methods]):
        raise ValueError("methods is empty. Name at least one, or leave it out for the quick ones.")
    return list(dict.fromkeys(names))


def run(source: Source, methods: list[str], options: Options, labels: Labels) -> pd.DataFrame:
    """The table for `source`. Values that no method can use are an error; all else is a reason in a row."""
    require_splittable(source.shape)
    with one_blas_thread(), closing(source.reader):
        data = options.surveyed(source, labels)
        from_svd = [name for name in methods if name in _FROM_SPECTRUM or name in _FROM_MATRIX]
        choices, values = _on_the_svd(data, from_svd, options)
        choices |= _on_correlations(data, [name for name in methods if name in _FROM_CORRELATIONS], options)
        by_folds: dict[Folds, Choice] = {}
        for name in filter(methods.__contains__, _FROM_ENGINE):
            gaps = data.has_missing and options.folds == "auto"
            folds: Folds = "speckled" if name == "wold" or gaps else options.folds
            if folds not in by_folds:
                by_folds[folds] = _attempt(_cross_validated, source, replace(options, folds=folds), labels)
            rank, note = by_folds[folds]
            choices[name] = Choice(rank, f"{_GAPS} {note}".strip() if gaps and rank is not None else note)

    index = pd.Index(methods, name="method", dtype=object)
    table = pd.DataFrame(
        {
            "rank": pd.Series([choices[name].rank for name in methods], index, dtype="Int64"),
            "note": pd.Series([choices[name].note for name in methods], index, dtype=object),
        }
    )
    # pandas compares attrs with == when it joins tables, which an array would break.
    table.attrs = {"singular_values": values.tolist(), "model": options.model_name, "whiten": options.whiten}
    return table


def _attempt(method: Callable[..., Choice], *arguments: Any) -> Choice:
    """The method's answer, or its refusal as a row."""
    try:
        return method(*arguments)
    except ValueError as refusal:
        return Choice(None, str(refusal))


def _on_the_svd(data: Surveyed, methods: list[str], options: Options) -> tuple[dict[str, Choice], np.ndarray]:
    """The answers of the methods that rest on an SVD, and the singular values if they can be had."""
    values, reason = np.zeros(0), ""
    try:
        source, scree = spectrum_of(data, options)
        values = scree.values
    except ValueError as refusal:
        reason = str(refusal)
    if options.model_name not in ("pca", "svd"):
        reason = f'Chooses the rank of an SVD, not of model={options.model_name!r}. For that use model="pca" or "svd".'
    elif not reason and len(values) < _FEWEST_VALUES:
        reason = (
            f"Needs at least {_FEWEST_VALUES} singular values, and {scree.shape[0]:,} observations of the "
            f"{scree.shape[1]:,} variables that vary give {len(values)}."
        )
    if reason:
        return dict.fromkeys(methods, Choice(None, reason)), values
    return {
        name: _attempt(_FROM_MATRIX[name], source, scree, options)
        if name in _FROM_MATRIX
        else _FROM_SPECTRUM[name](scree)
        for name in methods
    }, values


def _on_correlations(data: Surveyed, methods: list[str], options: Options) -> dict[str, Choice]:
    """The answers of the rules for questionnaires."""
    if not methods:
        return {}
    try:
        correlations = Correlations.of(data, options)
    except ValueError as refusal:
        return dict.fromkeys(methods, Choice(None, str(refusal)))
    return {name: _attempt(_FROM_CORRELATIONS[name], correlations, options) for name in methods}


def _cross_validated(source: Source, options: Options, labels: Labels) -> Choice:
    """The engine's choice, with its warnings as the note."""
    if options.max_rank is not None:
        # One max_rank serves every method, so it may well exceed what this one's retained block can fit.
        if options.folds == "speckled":
            limit = options.model.rank_limit(*source.shape)
        else:
            limit = block_design(source, replace(options, max_rank=None)).limit
        options = replace(options, max_rank=min(options.max_rank, limit))
    result = engine.choose_rank(source, options, labels)
    return Choice(result.rank, " ".join(notice.text for notice in result.notices if notice.urgent))
