"""Time `bcv.read` against `pandas.read_csv` on a table the size of the kidney study (45,000 x 133), tall and wide.

Run ``python benchmarks/reading.py``. The two readers take turns on each file, and each one's best time counts.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measuring import compare, print_table

import bcvomics as bcv

SHAPE = (45_000, 133)


def tables() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """File names, their content, and the options that pandas needs to write and read them."""
    rng = np.random.default_rng(0)
    clean = pd.DataFrame(rng.normal(7, 2, SHAPE).round(5)).rename(index="{}_at".format, columns="array{}".format)
    untidy = clean.mask(rng.random(SHAPE) < 0.01)
    untidy.insert(0, "description", "kinase; putative, type 2")
    yield "clean.csv", clean, {}
    yield "clean.csv.gz", clean, {}
    yield "wide.csv", clean.T, {}
    yield "decimal_commas_gaps_text.csv", untidy, {"sep": ";", "decimal": ","}


def rows(folder: Path) -> Iterator[list[object]]:
    """Both costs and their ratio for each table."""
    for name, table, options in tables():
        path = folder / name
        table.to_csv(path, compression={"method": "gzip", "compresslevel": 1} if "gz" in name else None, **options)
        ours, theirs = compare(partial(bcv.read, path), partial(pd.read_csv, path, index_col=0, **options))
        np.testing.assert_array_equal(theirs.value.select_dtypes("number"), ours.value.X)
        yield [name, ours, theirs, f"{ours.seconds / theirs.seconds:.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print_table("Reading", ["file", "`bcv.read`", "`pandas.read_csv`", "time ratio"], rows(Path(temporary)))
