"""Expression tables with samples in columns: GEO series matrices, GDS SOFT and GCT."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np
from anndata import AnnData

from ..core.notices import count, some
from ._assemble import Loaded, annotation_frame, blank
from ._cells import read_cells
from ._layout import Layout, Record, records
from ._source import Request

_GCT_MISSING = -666
_Annotations = Iterable[tuple[str, Sequence[str]]]


def read_series_matrix(data: bytes, request: Request) -> Loaded:
    """Read a GEO series matrix; ``!Sample_`` lines become sample annotations."""
    data, header, offset = _marked_table(data, "series_matrix")
    samples = header.cells[1:]
    columns: list[tuple[str, Sequence[str]]] = []
    traits: dict[str, list[str]] = {}
    for match in re.finditer(rb'^"?!Sample_.*', data[: header.offset], re.MULTILINE):
        tag, *cells = (cell.strip().strip('"') for cell in match[0].decode().split("\t"))
        key, cells = tag.removeprefix("!Sample_"), (cells + [""] * len(samples))[: len(samples)]
        if not key.startswith("characteristics"):
            columns.append((key, cells))
            continue
        # A sample that lacks one characteristic has the later ones moved up, so each cell is filed by its own name.
        channel = "" if key.endswith("ch1") else key.removeprefix("characteristics")
        for i, cell in enumerate(cells):
            if cell:
                name, colon, value = cell.partition(":")
                name, value = (name.strip() + channel, value.strip()) if colon else (key, cell)
                trait = traits.setdefault(name, [""] * len(samples))
                trait[i] = f"{trait[i]}; {value}" if trait[i] else value
    adata = _samples_by_features(data, header, offset, [], [*columns, *traits.items()], request)
    return Loaded(adata, "GEO series matrix", "columns (samples)", "rows (probes)")


def read_soft(data: bytes, request: Request) -> Loaded:
    """Read a GDS SOFT file; subsets become sample annotations."""
    if b"!dataset_table_begin" not in data and re.search(rb"^\^(SERIES|SAMPLE|PLATFORM)", data, re.MULTILINE):
        raise ValueError("This SOFT file is not a GDS data set; download the series matrix file from GEO instead.")
    data, header, offset = _marked_table(data, "dataset")
    preamble = data[: header.offset].decode()
    samples = [name for name in header.cells[1:] if name.startswith("GSM")]
    about = dict(re.findall(r"^#(GSM\d+) = (?:Value for GSM\d+: )?(.*)", preamble, re.MULTILINE))
    columns = {"description": [about.get(sample, "").strip() for sample in samples]}
    for block in preamble.split("^SUBSET")[1:]:
        subset = {key: value.strip() for key, value in re.findall(r"^!subset_(\w+) = (.*)", block, re.MULTILINE)}
        members = set(re.findall(r"GSM\d+", subset.get("sample_id", "")))
        column = columns.setdefault(subset.get("type", "subset"), [""] * len(samples))
        for i in (i for i, sample in enumerate(samples) if sample in members):
            column[i] = "; ".join(filter(None, [column[i], subset.get("description", "")]))
    extra = [j for j, name in enumerate(header.cells) if j and not name.startswith("GSM")]
    adata = _samples_by_features(data, header, offset, extra, columns.items(), request)
    return Loaded(adata, "GDS SOFT", "columns (samples)", "rows (probes)")


def read_gct(data: bytes, request: Request) -> Loaded:
    """Read GCT 1.2 or 1.3."""
    rows = (row for row in records(data, "\t") if any(row.cells))
    top = list(islice(rows, 3))
    version = top[0].cells[0][1:4]
    sizes = " ".join(top[1].cells).split() if len(top) == 3 else []
    if len(sizes) != (2 if version == "1.2" else 4) or not all(size.isdecimal() for size in sizes):
        raise ValueError(f"Line 2 should give the table's size, as GCT {version} requires; export the file again.")
    n_features, n_samples, n_extra, n_traits = map(int, [*sizes, "1", "0"][:4])
    header = _without_padding(top[2])
    traits = list(islice(rows, n_traits))
    body = next(rows, None)
    if body is None or len(header.cells) <= 1 + n_extra:
        raise ValueError("The GCT table has no values; export the file again.")
    for trait in traits:
        if len(trait.cells) < len(header.cells):
            raise ValueError(f"Line {trait.line} has fewer fields than the header; give every sample a value.")
    columns = [(trait.cells[0], trait.cells[1 + n_extra : len(header.cells)]) for trait in traits]
    adata = _samples_by_features(data, header, body.offset, list(range(1, 1 + n_extra)), columns, request)
    if adata.shape != (n_samples, n_features):
        raise ValueError(
            f"Line {top[1].line} promises {n_features:,} rows and {n_samples:,} samples, but there are "
            f"{adata.n_vars:,} and {adata.n_obs:,}; correct that line, or download the file again."
        )
    if coded := blank(adata, [_GCT_MISSING]):
        request.notes.add(
            "missing_codes", f"GCT writes {_GCT_MISSING} for a missing value, as in {count(coded, 'cell')} here."
        )
    frames: list[Any] = [adata.obs, adata.var]
    for frame in frames:
        for name, column in list(frame.items()):
            numeric = column.dtype.kind == "f"
            frame[name] = column.replace(_GCT_MISSING, np.nan) if numeric else column.replace(str(_GCT_MISSING), "")
    return Loaded(adata, f"GCT {version}", "columns (samples)", "rows (features)")


def _without_padding(header: Record) -> Record:
    last = max(j for j, cell in enumerate(header.cells) if cell)
    return header._replace(cells=header.cells[: last + 1])


def _marked_table(data: bytes, name: str) -> tuple[bytes, Record, int]:
    """The file up to the end of its table, the table's header, and the offset of its first row."""
    begin, end = data.find(f"!{name}_table_begin".encode()), data.rfind(f"!{name}_table_end".encode())
    if not 0 <= begin < end:
        raise ValueError(f"There is no !{name}_table_end line, so the file is cut short; download it again.")
    data = data[: data.rfind(b"\n", 0, end) + 1]
    top = list(islice((row for row in records(data, "\t", data.find(b"\n", begin) + 1) if any(row.cells)), 2))
    if len(top) < 2:
        line = data.count(b"\n", 0, begin) + 1
        raise ValueError(
            f"The table that begins on line {line} is empty, as is usual for sequencing studies; "
            "download the counts from the supplementary files on the series' GEO page."
        )
    return data, _without_padding(top[0]), top[1].offset


def _samples_by_features(
    data: bytes, header: Record, offset: int, extra: list[int], traits: _Annotations, request: Request
) -> AnnData:
    """Turn a table whose first column names features and whose `extra` columns describe them."""
    request.allow("GEO and GCT files", "encoding", "decimal")
    names = header.cells
    cells = read_cells(data, Layout("\t", len(names), offset, names), {0, *extra}, request)
    samples = [j for j in range(1, len(names)) if j not in extra]
    if not samples:
        raise ValueError(f"The header on line {header.line} names no samples; download the file again.")
    if extra:
        request.notes.add("annotation_columns", f"Columns moved to annotations: {some([names[j] for j in extra], 10)}.")
    return AnnData(
        cells.numbers(samples).T.copy(),
        obs=annotation_frame([names[j] for j in samples], traits),
        var=annotation_frame(cells.text[0], [(names[j], cells.text[j]) for j in extra]),
    )
