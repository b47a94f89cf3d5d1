"""Time `bcv.read` against `pandas.read_csv` on a table the size of the kidney study (45,000 x 133).

Run ``python benchmarks/reading.py``. The two readers take turns on each file, and each one's best time counts.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bcvomics as bcv

SHAPE = (45_000, 133)
TURNS = 3


def tables() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """File names, their content, and the options that pandas needs to write and read them."""
    rng = np.random.default_rng(0)
    clean = pd.DataFrame(rng.normal(7, 2, SHAPE).round(5)).rename(index="{}_at".format, columns="array{}".format)
    untidy = clean.mask(rng.random(SHAPE) < 0.01)
    untidy.insert(0, "description", "kinase; putative, type 2")
    yield "clean.csv", clean, {}
    yield "clean.csv.gz", clean, {}
    yield "decimal_commas_gaps_text.csv", untidy, {"sep": ";", "decimal": ","}


def seconds(call: Callable[[], object]) -> float:
    """The time that one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    """Print both times and their ratio for each table."""
    print(f"{'file':30}{'pandas':>9}{'bcv.read':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, table, options in tables():
            path = Path(folder, name)
            table.to_csv(path, compression={"method": "gzip", "compresslevel": 1} if "gz" in name else None, **options)
            readers = partial(pd.read_csv, path, index_col=0, **options), partial(bcv.read, path)
            np.testing.assert_array_equal(readers[0]().select_dtypes("number"), readers[1]().X)
            theirs, ours = np.min([[seconds(reader) for reader in readers] for _ in range(TURNS)], axis=0)
            print(f"{name:30}{theirs:8.2f}s{ours:9.2f}s{ours / theirs:7.2f}")


if __name__ == "__main__":
    main()
