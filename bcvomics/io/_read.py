"""`read`: from the file a user has to an AnnData."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, Literal

from anndata import AnnData

from .._anndata import how_it_was_read
from ..core.notices import count, logger, some, use
from ..core.options import one_of
from . import _assemble
from ._assemble import describe, repeats_allowed
from ._formats import load
from ._levels import replacements
from ._source import Request, existing, naming

_TABLE_FORMATS = ("CSV", "TSV", "delimited text", "xlsx", "SPSS", "Stata", "Parquet")


def read(
    path: str | os.PathLike[str],
    *,
    transpose: bool | Callable[[AnnData], bool] = False,
    backed: bool = False,
    pivot: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | int | None = None,
    row_names: bool | str | Sequence[str] | None = None,
    annotations: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    columns: Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    levels: Sequence[str] | Mapping[str, float] | None = None,
    unlog: Literal["log2", "log10", "log", "log1p", "log2p1"] | None = None,
    min_counts: float | None = None,
    drop_copies: bool = False,
    feature_type: str | None = None,
    genome: str | None = None,
    modality: str | None = None,
) -> AnnData:
    r"""Read a matrix from a file, with observations in rows.

    The format is recognised by content: h5ad, zarr, h5mu, loom, 10x (h5 or mtx), Matrix Market, npy, npz, GEO series
    matrix, GDS SOFT, GCT, BIOM, LDA-C, UCI bag of words, delimited text, xlsx, SPSS, Stata or Parquet, gzipped or not.
    Cells and samples become observations where the format says which they are; any other matrix is taken as it stands.
    Where a file is ambiguous or holds more than data, the error or warning names the option to pass.

    Parameters
    ----------
    path
        A file, a zarr store or a 10x folder.
    transpose
        Swap the axes after reading, as for a table with genes in rows. A function is asked whether to, with the matrix
        as the file has it.
    backed
        Leave the matrix on disk: h5ad is opened with ``backed="r"``, and zarr as Dask arrays.
    pivot
        For a long table, the columns that hold the row names, the column names and the values. Other columns that
        have one value for each row or column become its annotations.
    sheet
        The worksheet of a workbook, or the array of an npz file.
    encoding
        The encoding of text that has no byte-order mark, such as ``"cp1251"``.
    sep
        The character between fields. A space stands for any run of blanks.
    decimal
        The decimal mark. The other mark may then group thousands.
    header
        Whether the table has column names, or the line they are on, counted from 1.
    row_names
        Whether the first column holds row names, or the column that does, or several that do together. The name of
        a row of labels makes that row the header.
    annotations
        Columns, or else rows, to set aside as annotations although they hold numbers. ``*`` and ``?`` are wildcards.
    categorical
        Columns that name groups, such as numbered plates. They go to ``.obs`` as labels, even if they are numbers.
    columns
        The only columns, or else rows, that are data, by name or pattern, such as ``["Q*"]``.
    missing
        Codes that stand for a missing value, such as ``[-99, 999]``. In a table they may be words.
    levels
        Answers in words, from lowest to highest, which become 1, 2, 3 and so on. Or each word's number, as a dict or
        as ``"Never=0"``.
    unlog
        Put logged values back on a linear scale. Name the log that was taken: ``"log"`` is the natural one,
        ``"log1p"`` that of 1 + x, and ``"log2p1"`` is log2(1 + x).
    min_counts
        Keep only the observations whose values add up to this, as for a matrix that still has its empty droplets.
    drop_copies
        Keep only the first of any observations that have the same values.
    feature_type
        Of 10x output, the features to keep, such as ``"Antibody Capture"``. By default, gene expression.
    genome
        Of 10x output, the genome to keep. By default, all.
    modality
        The modality of an h5mu file, if it has several.

    Returns
    -------
    The matrix in ``.X``, with missing cells as NaN, and annotations in ``.obs`` and ``.var``. ``.uns["bcv_read"]``
    holds the strings ``format``, ``orientation`` (which axis of the file became observations), ``notes`` (anything set
    aside, assumed or missing) and ``notices`` (the same as JSON, with a kind for each). It also lists any ``levels``
    and ``missing``, with which to read new data alike.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bcvomics as bcv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "genes.csv")
    ...     _ = path.write_text("gene;liver;lung\nTP53;1,5;2\nMYC;3;4,25\nACTB;5;6\n")
    ...     adata = bcv.read(path, transpose=True)
    >>> adata.X.tolist()
    [[1.5, 3.0, 5.0], [2.0, 4.25, 6.0]]
    >>> adata.uns["bcv_read"]["orientation"]
    "The file's columns are the 2 observations, and its rows are the 3 variables."
    """
    source, arguments = existing(path), dict(locals())
    arguments |= {name: _listed(arguments[name]) for name in ("annotations", "categorical", "columns")}
    arguments |= {"sep": "\t" if sep == r"\t" else sep, "transpose": not callable(transpose) and transpose}
    arguments |= {"path": source, **_codes(missing)}
    request = Request(**{each.name: arguments[each.name] for each in fields(Request) if each.name != "notes"})
    _check(request)
    if min_counts is not None and not (isinstance(min_counts, Real) and 0 <= float(min_counts) < math.inf):
        raise ValueError(f"min_counts must be a number, 0 or more; got {min_counts!r}.")
    if backed and request.transpose:
        raise ValueError("A matrix left on disk cannot be transposed; pass backed=False.")
    codes, notes = request.missing_numbers, request.notes
    if backed and (
        request.annotations or request.columns or codes or request.missing_words or min_counts or drop_copies
    ):
        raise ValueError("Nothing can be taken out of a matrix that is left on disk; pass backed=False.")
    if unlog is not None and one_of("unlog", unlog, _assemble.LOGS) and backed:
        raise ValueError("A matrix that is left on disk cannot be changed; pass backed=False.")
    with naming(source.name or str(source), notes), repeats_allowed():
        adata, kind, observations, variables, transposed = load(source, request)
        # A table has dealt with these options while it was parsed.
        if kind not in _TABLE_FORMATS:
            axis = 0 if observations.startswith("columns") else 1
            adata = _assemble.narrowed(adata, request.annotations, request.columns, axis, notes)
            if request.missing_words:
                raise ValueError(f"missing= takes only numbers for {kind}; leave out the words.")
        if codes:
            cells = count(_assemble.blank(adata, codes), "cell")
            notes.add("missing_codes", f"Took {cells} with the value {some(codes)} as missing.")
        if (transpose(adata) if callable(transpose) else transpose) and not transposed:
            if callable(transpose):
                notes.notices = [each for each in notes.notices if {"transpose": True} not in each.remedies]
                adata = adata.to_memory() if backed else adata
            if adata.raw is not None:
                notes.add("left_out", "Left out .raw, which cannot be transposed.")
            adata, observations, variables = adata.T, variables, observations
        adata = _assemble.with_categories(adata, request.categorical or (), notes)
        if unlog:
            _assemble.undo_logs(adata, unlog, notes)
        if min_counts:
            adata = _assemble.with_enough_counts(adata, min_counts, notes)
        if drop_copies:
            adata = _assemble.without_copies(adata, notes)
        describe(adata, notes)
    orientation = (
        f"The file's {observations} are the {adata.n_obs:,} observations, "
        f"and its {variables} are the {adata.n_vars:,} variables."
    )
    # An h5ad file keeps how the table that it came from was read.
    before, words = how_it_was_read(adata), replacements(levels, ())
    coding = {
        "levels": [f"{word}={number:.15g}" for word, number in words.items()] or before.get("levels"),
        "missing": list(dict.fromkeys([*before.get("missing", ()), *map(str, (*codes, *request.missing_words))])),
    }
    coding = {name: values for name, values in coding.items() if values}
    adata.uns["bcv_read"] = {"format": kind, "orientation": orientation, **coding, **notes.publish(source.name)}
    logger.info("Read %s as %s. %s %s", source.name, kind, orientation, adata.uns["bcv_read"]["notes"])
    return adata


def _listed(names: str | Iterable[Any] | None) -> list[str] | None:
    return None if names is None else [names] if isinstance(names, str) else [str(name) for name in names]


def _codes(missing: Any) -> dict[str, list[Any]]:
    """The codes that are numbers, as "-99" is, and those that are words."""
    numbers, words = [], []
    is_one = isinstance(missing, str) or not isinstance(missing, Iterable)
    for code in () if missing is None else [missing] if is_one else missing:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise TypeError(f"`missing` should list numbers or words, not {code!r}.")
        try:
            number = float(code)
            numbers.append(int(number) if number.is_integer() and abs(number) < 2**53 else number)
        except ValueError:
            words.append(str(code))
    return {"missing_numbers": numbers, "missing_words": words}


def _check(request: Request) -> None:
    pivot, sep, header = request.pivot, request.sep, request.header
    if pivot is not None and (isinstance(pivot, str) or len(pivot) != 3 or len(set(pivot)) != 3):
        raise ValueError(f"pivot= should name three different columns (rows, columns, values), not {pivot!r}.")
    if pivot is not None and request.row_names is not None:
        raise ValueError("`pivot` says which column names the rows; leave out row_names.")
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or not sep.isascii() or sep in '"\r\n'):
        raise ValueError(f"{use(sep=sep)} should be one character, such as ',' or ';', or ' ' for any run of blanks.")
    if request.levels is not None and (isinstance(request.levels, str) or not len(request.levels)):
        raise ValueError(f"`levels` should list the answers from lowest to highest, not {request.levels!r}.")
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"{use(decimal=request.decimal)} should be '.' or ','.")
    if header is not None and not isinstance(header, bool) and (not isinstance(header, int) or header < 1):
        raise ValueError(f"{use(header=header)} should be True, False or a line number counted from 1.")
    if not isinstance(request.row_names, bool | str | list | tuple | None):
        raise TypeError(
            f"{use(row_names=request.row_names)} should be True, False or the name of a column, or several."
        )
