"""Bare matrices: npy, npz, Matrix Market, LDA-C and the UCI bag of words."""

import re
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from ..core.matrix.readers import require_valid
from ..core.notices import some
from ._assemble import Loaded, annotation_frame, numbered
from ._source import Notes, Request, check_shape, chosen_part, read_bytes, readable_as, to_utf8

_LDAC_LINE = re.compile(rb"\s*\d+(?:[ \t]+\d+:\d+(?:\.\d*)?)*\s*")


def read_npy(path: Path) -> Loaded:
    """Read one NumPy array."""
    with path.open("rb") as file:
        return Loaded(wrap(_load_array(file)), "npy")


def read_npz(path: Path, name: str | None, notes: Notes) -> Loaded:
    """Read a SciPy sparse matrix, or one array of a NumPy archive."""
    with np.load(path, allow_pickle=False) as archive:
        if name is None and {"format", "shape", "data"} <= set(archive.files):
            return Loaded(wrap(require_valid(sparse.load_npz(path), "The matrix")), "npz")
        name = chosen_part(archive.files, name, "sheet", "array")
        if others := [other for other in archive.files if other != name]:
            notes.add("left_out", f"Arrays not read: {some(others)}.")
        with archive.zip.open(f"{name}.npy") as file:
            return Loaded(wrap(_load_array(file)), "npz")


def read_matrix_market(data: bytes, request: Request) -> Loaded:
    """Read Matrix Market text as it stands."""
    request.allow("Matrix Market", "encoding")
    with readable_as("Matrix Market", ValueError, OverflowError):
        rows, columns, entries, *_ = io.mminfo(BytesIO(data))
        # The reader allocates what the header promises, and every row and column gets a name.
        check_shape(max(rows, columns), 1)
        if entries > len(data):
            raise ValueError(f"the header promises {entries:,} entries")
        matrix = io.mmread(BytesIO(data if data.endswith(b"\n") else data + b"\n"), spmatrix=True)
    return Loaded(wrap(matrix), "Matrix Market")


def _load_array(file: Any) -> np.ndarray:
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"The array cannot be loaded ({error}); save a plain numeric array again.") from error


def wrap(matrix: Any) -> AnnData:
    """A bare matrix, with its rows and columns numbered."""
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"The array has shape {matrix.shape}; save a matrix with rows and columns.")
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"The array holds {matrix.dtype} values; save real numbers.")
    rows, columns = (annotation_frame(numbered(size)) for size in matrix.shape)
    return AnnData(sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix, obs=rows, var=columns)


def _with_terms(counts: sparse.csr_matrix, kind: str, request: Request) -> Loaded:
    """Name the terms from a vocabulary beside the file."""
    request.allow(kind, "encoding")
    (n_documents, n_terms), notes = counts.shape, request.notes
    for file in _vocabularies(request.path):
        lines = to_utf8(read_bytes(file), None, notes).decode().strip("\n").split("\n")
        # LDA-C does not say how many terms there are, and the last ones may be unused.
        if len(lines) == n_terms or (kind == "LDA-C" and len(lines) > n_terms):
            counts.resize(n_documents, len(lines))
            terms = [line.strip() for line in lines]
            notes.add("assumed", f"The terms are from {file.name}.")
            break
        notes.warn("skipped_files", f"{file.name} has {len(lines):,} lines for {n_terms:,} terms, so it is not used.")
    else:
        terms = list(map(str, range(n_terms))) if kind == "LDA-C" else numbered(n_terms)
        notes.add("assumed", "The terms keep their numbers; to name them, put a vocab.txt beside the file.")
    adata = wrap(counts)
    adata.var_names = pd.Index(terms)
    return Loaded(adata, kind, "documents", "terms")


def _vocabularies(path: Path) -> list[Path]:
    name = path.name.removesuffix(".gz")
    stem = Path(name).stem
    usual = [name.replace("docword", "vocab"), f"{name}.vocab", f"{stem}.vocab", f"{stem}.tokens", "vocab.txt"]
    files = [path.with_name(each + end) for each in dict.fromkeys(usual) if each != name for end in ("", ".gz")]
    return [file for file in files if file.is_file()]


def read_ldac(data: bytes, request: Request) -> Loaded:
    """Read a line of term:count pairs for each document."""
    rows = []
    for number, line in enumerate(data.split(b"\n"), start=1):
        if not line.strip():
            continue
        fields = line.replace(b":", b" ").split()
        if not _LDAC_LINE.fullmatch(line) or len(fields) != 1 + 2 * int(fields[0]):
            raise ValueError(f"Line {number} is not a number of terms and then that many term:count pairs; correct it.")
        rows.append(np.array(fields[1:], dtype=np.float64).reshape(-1, 2))
    terms, values = np.vstack(rows).T
    check_shape(int(terms.max()) + 1, 1)
    starts = np.cumsum([0, *map(len, rows)])
    counts = sparse.csr_matrix((values, terms.astype(np.int64), starts), shape=(len(rows), int(terms.max()) + 1))
    counts.sum_duplicates()
    return _with_terms(counts, "LDA-C", request)


def read_uci(data: bytes, request: Request) -> Loaded:
    """Read three sizes, and then a line for each count."""
    *sizes, body = data.split(None, 3)
    n_documents, n_terms, n_entries = map(int, sizes)
    check_shape(max(n_documents, n_terms), 1)
    try:
        documents, terms, values = np.loadtxt(BytesIO(body), dtype=np.int64, ndmin=2).T
    except ValueError as error:
        raise ValueError(f"Below the three sizes, each line must be: document term count ({error}).") from None
    if len(values) != n_entries:
        raise ValueError(f"Line 3 promises {n_entries:,} counts, but there are {len(values):,}; download it again.")
    for noun, numbers, size in (("document", documents, n_documents), ("term", terms, n_terms)):
        if numbers.min() < 1 or numbers.max() > size:
            raise ValueError(
                f"The {noun}s run from {numbers.min():,} to {numbers.max():,}, where the header allows 1 to {size:,}; "
                "correct one or the other."
            )
    counts = sparse.csr_matrix((values.astype(np.float64), (documents - 1, terms - 1)), shape=(n_documents, n_terms))
    return _with_terms(counts, "UCI bag of words", request)
