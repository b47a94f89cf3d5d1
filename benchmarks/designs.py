"""What a few gaps and covariates do to the rank and to the time: `python benchmarks/designs.py`."""

import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import cells
import numpy as np
import pandas as pd
from measuring import compare, print_table
from scipy import sparse

import bcvomics as bcv

SHARES = (0.001, 0.03)
SHAPES = ((24, 2000), (96, 2000), (2000, 500), (100_000, 200))
N_BATCHES = 50


def complete_sets() -> Iterator[tuple[str, Any]]:
    """The complete rows of each questionnaire, and PBMC 3k."""
    for path in sorted(Path(os.environ.get("BCVOMICS_DATA", ""), "labelled", "questionnaires").glob("*.h5ad")):
        X = np.asarray(ad.read_h5ad(path).X, float)
        yield path.stem, X[~np.isnan(X).any(axis=1)]
    if (pbmc := cells.pbmc()) is not None:
        yield "PBMC 3k", pbmc.X


def blanked(X: Any, share: float) -> Any:
    """The matrix in the same container, with NaN in random cells."""
    gaps = np.where(np.random.default_rng(0).random(X.shape) < share, np.nan, 0)
    return sparse.csr_matrix(X.toarray() + gaps) if sparse.issparse(X) else X + gaps


def gap_rows() -> Iterator[list[object]]:
    """One row for each set, and the count of cases within one, or a tenth."""
    steady = []
    for name, X in complete_sets():
        whole, *others = compare(*(partial(bcv.cross_validate, each) for each in (X, *(blanked(X, s) for s in SHARES))))
        steady += [abs(each.value.rank - whole.value.rank) <= max(1, whole.value.rank / 10) for each in others]
        ranks = (each.value.rank for each in (whole, *others))
        yield [name, *ranks, f"{whole.seconds:.2f} s", *(f"{each.seconds / whole.seconds:.1f}" for each in others)]
    yield [f"steady in {sum(steady)} of {len(steady)}", *[""] * 6]


def planted_rows() -> Iterator[list[object]]:
    """Rank 3 beside each design, without and with the covariate."""
    rng = np.random.default_rng(0)
    for m, n in SHAPES:
        row = [f"{m:,} x {n:,}"]
        for levels in (m // 2, 4, 12, None):
            X = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + rng.normal(size=(m, n))
            values = rng.normal(size=m) if levels is None else rng.permutation(m) % levels
            X += np.outer(values, rng.normal(0, 2, n)) if levels is None else rng.normal(0, 2, (levels, n))[values]
            frame = pd.DataFrame({"design": values if levels is None else pd.Categorical(values)})
            row.append(f"{bcv.cross_validate(X, covariates=frame).rank} ({bcv.cross_validate(X).rank})")
        yield row


def atlas_rows() -> Iterator[list[object]]:
    """The cost of many batches."""
    adata = cells.simulated(100_000)
    frame = pd.DataFrame({"batch": pd.Categorical(np.random.default_rng(0).integers(N_BATCHES, size=adata.n_obs))})
    for aim in ("predict", "detect"):
        run = partial(bcv.cross_validate, adata.X, aim=aim)
        plain, batched = compare(run, partial(run, covariates=frame), turns=2)
        yield [aim, plain, batched, f"{batched.seconds / plain.seconds:.2f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    percent = [f"{share:.1%}" for share in SHARES]
    print_table("Gaps", ["data", "rank", *percent, "time", *(f"ratio at {each}" for each in percent)], gap_rows())
    header = ["shape", "pairs", "4 batches", "12 batches", "numeric"]
    print_table("A planted rank of 3, with the covariate (and without)", header, planted_rows())
    print_table(f"100,000 cells in {N_BATCHES} batches", ["aim", "plain", "with covariates", "ratio"], atlas_rows())
