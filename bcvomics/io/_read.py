"""`read`: from the file a user has to an AnnData."""

import os
from collections.abc import Sequence
from typing import Literal

from anndata import AnnData

from ..core.notices import logger
from ..core.wording import either, named, say, use
from ._formats import Request
from .source.content import existing, naming
from .source.notes import Notes
from .tables.assemble import describe, repeats_allowed
from .tables.table import TableOptions


def read(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    backed: bool = False,
    pivot: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | int | None = None,
    row_names: bool | str | None = None,
    annotations: Sequence[str] | None = None,
) -> AnnData:
    r"""Read a matrix from a file, with observations in rows.

    The format is recognised by content: h5ad, zarr, 10x (h5 or mtx), Matrix Market, npy, npz, GEO series matrix,
    GDS SOFT, GCT, delimited text or xlsx, gzipped or not. Cells and samples become observations where the format says
    which they are; any other matrix is taken as it stands. The options from `sheet` on are for files that are
    ambiguous, and the error or warning names the one to pass.

    Parameters
    ----------
    path
        A file, a zarr store or a 10x folder.
    transpose
        Swap the axes after reading, as for a table with genes in rows.
    backed
        Leave the matrix on disk: h5ad is opened with ``backed="r"``, and zarr as Dask arrays.
    pivot
        For a long table, the columns that hold the row names, the column names and the values.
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
        Whether the first column holds row names, or the name of the column that does.
    annotations
        Columns to set aside as annotations although they hold numbers.

    Returns
    -------
    The matrix in ``.X``, with missing cells as NaN, and annotations in ``.obs`` and ``.var``. ``.uns["bcv_read"]``
    holds the strings ``format``, ``orientation`` (which axis of the file became observations), ``notes`` (anything set
    aside, assumed or missing) and ``notices`` (the same as JSON, with a kind for each).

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
    source = existing(path)
    annotations = [annotations] if isinstance(annotations, str) else annotations
    options = TableOptions(pivot, "\t" if sep == r"\t" else sep, decimal, header, row_names, annotations)
    _check(options)
    if backed and transpose:
        raise ValueError("A matrix left on disk cannot be transposed; pass " + use(backed=False) + ".")
    notes = Notes()
    with naming(source.name or str(source), notes), repeats_allowed():
        adata, kind, observations, variables = Request(options, backed, sheet, encoding, notes).load(source)
        if transpose:
            if adata.raw is not None:
                notes.add("raw_left_out", "Left out .raw, which cannot be transposed.")
            adata, observations, variables = adata.T, variables, observations
        describe(adata, notes)
    orientation = (
        f"The file's {observations} are the {adata.n_obs:,} observations, "
        f"and its {variables} are the {adata.n_vars:,} variables."
    )
    adata.uns["bcv_read"] = {"format": kind, "orientation": orientation, **notes.publish(source.name)}
    logger.info("Read %s as %s. %s %s", source.name, kind, orientation, adata.uns["bcv_read"]["notes"])
    return adata


def _check(options: TableOptions) -> None:
    pivot, sep, header = options.pivot, options.sep, options.header
    if pivot is not None and (isinstance(pivot, str) or len(pivot) != 3 or len(set(pivot)) != 3):
        raise ValueError(
            named("pivot", "=") + f" should name three different columns (rows, columns, values), not {pivot!r}."
        )
    if pivot is not None and (options.row_names is not None or options.annotations is not None):
        raise ValueError(
            say(
                named("pivot"),
                " names every column that is used; leave out ",
                named("row_names"),
                " and ",
                named("annotations"),
                ".",
            )
        )
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or not sep.isascii() or sep in '"\r\n'):
        raise ValueError(use(sep=sep) + " should be one character, such as ',' or ';', or ' ' for any run of blanks.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(use(decimal=options.decimal) + " should be '.' or ','.")
    if header is not None and not isinstance(header, bool) and (not isinstance(header, int) or header < 1):
        raise ValueError(
            say(
                use(header=header), " should be ", either("True, False", "yes, no"), " or a line number counted from 1."
            )
        )
    if not isinstance(options.row_names, bool | str | None):
        raise TypeError(use(row_names=options.row_names) + " should be True, False or the name of a column.")
