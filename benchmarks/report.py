"""The size of the report on 100,000 cells and as many documents, and the time to draw it.

Run ``python benchmarks/report.py``.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import cells
import numpy as np
from measuring import print_table

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from troubles import documents

N_ROWS = 100_000


def rows(page: Path) -> Iterator[list[object]]:
    """The analysis, and then the page."""
    atlas, texts = cells.simulated(N_ROWS, types := np.arange(N_ROWS) % cells.N_TYPES), documents(N_ROWS, 0)
    atlas.obs["type"], corpus = types.astype(str), bcv.text.vectorize(texts)
    corpus.obs["text"] = texts
    for name, adata, options in (
        ("cells", atlas, {"aim": "detect"}),
        ("documents", corpus, {"model": "nmf", "aim": "themes"}),
    ):
        start = time.perf_counter()
        bcv.tl.rank(adata, **options)
        bcv.tl.factorize(adata)
        middle = time.perf_counter()
        bcv.report(adata, page)
        yield [
            name,
            f"{middle - start:.1f} s",
            f"{time.perf_counter() - middle:.1f} s",
            f"{page.stat().st_size / 1e6:.2f} MB",
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        print_table(f"{N_ROWS:,} rows", ["data", "analysis", "page", "size"], rows(Path(folder, "page.html")))
