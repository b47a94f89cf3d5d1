"""What the look at the values adds to a run on 100,000 cells: ``python benchmarks/values.py``."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from anndata import AnnData
from measuring import print_table
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.checks.profile import check
from bcvomics.core.options import check_options
from bcvomics.tl._select import select

CELLS, GENES, TYPES = 100_000, 2000, 12


def cells() -> AnnData:
    """Logged counts of a dozen types of cell, a tenth of them nonzero."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, 0.45, (TYPES, GENES))
    slabs = [sparse.csr_matrix(rng.poisson(rates[rng.integers(TYPES, size=1000)])) for _ in range(CELLS // 1000)]
    return AnnData(sparse.vstack(slabs, dtype=np.float32).log1p())


def cpu_seconds(call: Callable[[], object], turns: int) -> float:
    """The least CPU time of a few turns."""
    times = []
    for _ in range(turns):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bcv.BCVWarning)
    adata, options = cells(), check_options("pca", n_jobs=1)
    chosen = select(adata, None, None, None)
    data = options.surveyed(chosen.source, chosen.labels)
    look = cpu_seconds(lambda: list(check(data, options, chosen.labels)), 3)
    run = cpu_seconds(lambda: bcv.tl.rank(adata, n_jobs=1), 2)
    print_table(
        "The look at the values",
        ["look", "whole run", "share"],
        [[f"{look:.2f} s", f"{run:.1f} s", f"{look / run:.1%}"]],
    )
