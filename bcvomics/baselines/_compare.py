"""Run several rank choosers on one matrix, and tabulate their answers."""

from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import pandas as pd

from ..core import engine
from ..core.design import block_design, require_splittable
from ..core.engine import open_matrix
from ..core.matrix.source import Source
from ..core.option_table import with_shared_docs
from ..core.options import Folds, ModelName, Options, Rule, Seed, one_of, options_among
from ..core.prepare.survey import Labels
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
_FROM_SVD = _FROM_SPECTRUM | _FROM_MATRIX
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
    values, choices = [], {}
    with one_blas_thread(), closing(source.reader):
        data = options.surveyed(source, labels)
        # What several methods share is worked out once, and only if one of them asks for it.
        scree, correlations = cache(lambda: spectrum_of(data, options)), cache(lambda: Correlations.of(data, options))
        cross_validated = cache(lambda folds: _cross_validated(source, replace(options, folds=folds), labels))
        with suppress(ValueError):
            values = scree().values.tolist()

        def choose(name: str) -> Choice:
            if name in _FROM_SVD:
                return _FROM_SVD[name](_usable(scree, options.model_name))
            if name in _FROM_CORRELATIONS:
                return _FROM_CORRELATIONS[name](correlations())
            gaps = data.has_missing and options.folds == "auto"
            rank, note = cross_validated("speckled" if name == "wold" or gaps else options.folds)
            return Choice(rank, f"{_GAPS} {note}".strip() if gaps else note)

        # The engine closes the reader, so it comes last.
        for name in sorted(methods, key=_FROM_ENGINE.__contains__):
            try:
                choices[name] = _capped(choose(name), options.max_rank)
            except ValueError as refusal:
                choices[name] = Choice(None, str(refusal))

    index = pd.Index(methods, name="method", dtype=object)
    table = pd.DataFrame([choices[name] for name in methods], index, dtype=object).astype({"rank": "Int64"})
    # pandas compares attrs with == when it joins tables, which an array would break.
    table.attrs = {"singular_values": values, "model": options.model_name, "whiten": options.whiten}
    return table


def _usable(spectrum: Callable[[], Scree], model: str) -> Scree:
    """The spectrum, if a rank for this model can be read from it."""
    if model not in ("pca", "svd"):
        raise ValueError(f'Chooses the rank of an SVD, not of model={model!r}. For that use model="pca" or "svd".')
    if len((scree := spectrum()).values) < _FEWEST_VALUES:
        raise ValueError(
            f"Needs at least {_FEWEST_VALUES} singular values, and {scree.shape[0]:,} observations of the "
            f"{scree.shape[1]:,} variables that vary give {len(scree.values)}."
        )
    return scree


def _capped(choice: Choice, max_rank: int | None) -> Choice:
    """A method that looks at the whole spectrum can go past `max_rank`."""
    if max_rank is None or choice.rank is None or choice.rank <= max_rank:
        return choice
    return Choice(max_rank, f"Cut to max_rank; the method alone gives {choice.rank}. {choice.note}".strip())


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
