"""Have pandas parse the rows of a delimited table."""

import csv
import warnings
from collections.abc import Iterator
from io import BytesIO
from itertools import islice, product

import numpy as np
import pandas as pd

from .layout import Layout
from .numbers import MISSING_WORDS, to_numbers
from .records import records

Columns = dict[int, np.ndarray]

# pandas spends about as long on setting up a column as on parsing a thousand cells.
_WIDE = 1000
_CELLS_AT_A_TIME = 2**20


def parse_columns(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[Columns, Columns]:
    """The columns of plain numbers, and as text the others and those in `keep`."""
    if layout.width >= _WIDE:
        return _parse_wide(data, layout, keep, decimal)
    frame = _read_csv(data, layout, list(range(layout.width)), keep, decimal)
    numeric = [j for j, dtype in enumerate(frame.dtypes) if j not in keep and dtype.kind in "iuf"]
    late = sorted(set(range(layout.width)) - keep - set(numeric))
    text = {j: _trimmed(frame[j]) for j in sorted(keep)}
    if late:
        again = _read_csv(data, layout, late, set(late), decimal)
        text |= {j: _trimmed(again[j]) for j in late}
    return {j: column.to_numpy() for j, column in frame.items() if j not in text}, text


def _parse_wide(data: bytes, layout: Layout, keep: set[int], decimal: str) -> tuple[Columns, Columns]:
    """Parse the numbers as one long column."""
    text: dict[int, list[str]] = {j: [] for j in sorted(keep)}
    slabs, late = [], set()
    rows = _split_rows(data, layout)
    while slab := list(islice(rows, max(_CELLS_AT_A_TIME // layout.width, 1))):
        for cells, (j, column) in product(slab, text.items()):
            column.append(cells[j].decode().strip())
            cells[j] = b""
        # The 0 keeps empty cells at the end from passing for the end of the text.
        stream = BytesIO(b"\n".join([*map(b"\n".join, slab), b"0"]))
        options = {"na_values": MISSING_WORDS, "keep_default_na": False, "skip_blank_lines": False, "low_memory": False}
        parsed = pd.read_csv(stream, sep="\x1f", names=[0], decimal=decimal, quoting=csv.QUOTE_NONE, **options)[0][:-1]
        if parsed.dtype.kind not in "iuf":
            written = parsed.fillna("").astype(str).str.strip().to_numpy(dtype=object)
            parsed, bad = to_numbers(written, decimal)
            # Grouped thousands are judged with the rest of their column.
            bad |= np.array([decimal == "." and "," in cell for cell in written])
            late.update(np.flatnonzero(bad.reshape(len(slab), -1).any(axis=0)).tolist())
        slabs.append(np.asarray(parsed, dtype=np.float64).reshape(len(slab), layout.width))
    if late:
        return _parse_wide(data, layout, keep | late, decimal)
    values = {j: column for j, column in enumerate(np.vstack(slabs).T) if j not in keep}
    return values, {j: np.array(column, dtype=object) for j, column in text.items()}


def _split_rows(data: bytes, layout: Layout) -> Iterator[list[bytes]]:
    """Each record's cells, cut or padded to the table's width. The csv module is only needed for quotes."""
    rows: Iterator[list[bytes]]
    if layout.sep == " " or data.find(b'"', layout.offset) >= 0:
        parsed = records(data, layout.sep, layout.offset)
        rows = ("\x1f".join(row.cells).replace("\n", " ").encode().split(b"\x1f") for row in parsed)
    else:
        stream = BytesIO(data)
        stream.seek(layout.offset)
        rows = (line.removesuffix(b"\n").split(layout.sep.encode()) for line in stream)
    for cells in rows:
        yield cells if len(cells) == layout.width else (cells + [b""] * layout.width)[: layout.width]


def _trimmed(column: pd.Series) -> np.ndarray:
    return np.fromiter(map(str.strip, column.to_numpy()), dtype=object, count=len(column))


def _has_space_before_quote(data: bytes) -> bool:
    # Searching the bytes for the pair is several times slower.
    codes = np.frombuffer(data, np.uint8)
    chunks = (codes[i : i + 2**18 + 1] for i in range(0, len(data), 2**18))
    return b'"' in data and any(((chunk[1:] == ord('"')) & (chunk[:-1] == ord(" "))).any() for chunk in chunks)


def _read_csv(
    data: bytes, layout: Layout, columns: list[int], keep: set[int], decimal: str, *, in_pieces: bool = True
) -> pd.DataFrame:
    stream = BytesIO(data)
    stream.seek(layout.offset)
    with warnings.catch_warnings():
        # Columns of mixed type are read again as text.
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            return pd.read_csv(
                stream,
                sep=r"\s+" if layout.sep == " " else layout.sep,
                header=None,
                names=range(layout.width),
                usecols=columns,
                index_col=False,
                # A leading space, trimmed afterwards, keeps the gene "NA" from becoming a missing value.
                converters=dict.fromkeys(keep, " ".__add__),
                na_values=MISSING_WORDS,
                keep_default_na=False,
                decimal=decimal,
                # It slows the parser by a third, and only quoted cells need it.
                skipinitialspace=_has_space_before_quote(data),
                skip_blank_lines=False,
                low_memory=in_pieces,
            )
        except pd.errors.ParserError as error:
            if in_pieces:
                # pandas refuses a piece that holds only blank lines.
                return _read_csv(data, layout, columns, keep, decimal, in_pieces=False)
            *_, last = records(data, layout.sep, layout.offset)
            raise ValueError(f"Line {last.line} cannot be parsed ({error}); check its quotes.") from None
