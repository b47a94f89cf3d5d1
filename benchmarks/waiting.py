"""The calls that users wait for longest, each beside the job that they would run otherwise.

Run ``python benchmarks/waiting.py`` with BCVOMICS_DATA set.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import cells
import scanpy as sc
from measuring import compare, print_table
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF, TruncatedSVD

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_sources import catalogue

LABELLED = Path(os.environ["BCVOMICS_DATA"], "labelled")
RELEASE = "9aff6f4"
SWEEP = "scikit-learn's `NMF` at ranks 1 to 10"


def row(job: str, ours: Callable[[], object], against: str, theirs: Callable[[], object], turns: int) -> list[object]:
    """One comparison."""
    first, second = compare(ours, theirs, turns=turns)
    return [job, f"{first.seconds:.2f} s", against, f"{first.seconds / second.seconds:.1f}"]


def sweep(X: object, **options: str) -> list[NMF]:
    """One fit at each rank."""
    return [NMF(rank, random_state=0, **options).fit(X) for rank in range(1, 11)]


def python(*words: object, folder: str | None = None) -> None:
    """Run a whole process. It finds the packages in its `folder` first."""
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True, cwd=folder)


def report_rows() -> Iterator[list[object]]:
    """The report with its resamples, beside that of release 0.3.0, which had none."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "bcvomics"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for path in (LABELLED.parent / "pbmc3k/pbmc3k_raw.h5ad", LABELLED / "corpora/bbc.h5ad"):
            report = partial(python, "-m", "bcvomics", "report", path, "-o", Path(folder, "page.html"))
            yield row(f"`bcvomics report {path.name}`", report, "0.3.0", partial(report, folder=folder), 3)


def rows() -> Iterator[list[object]]:
    """Every comparison."""
    rank = partial(bcv.cross_validate, progress=False)
    for name in ("GSE19830", "samson"):
        X = ad.read_h5ad(LABELLED / f"mixtures/{name}.h5ad").X
        job = f'`"nmf"` on {name}, {X.shape[0]:,} x {X.shape[1]:,}'
        yield row(job, partial(rank, X, "nmf"), SWEEP, partial(sweep, X), 2)
    X = catalogue(5, 0)[0]
    theirs = partial(sweep, X, beta_loss="kullback-leibler", solver="mu")
    yield row('`"nmf", loss="kl"` on 150 x 96 counts', partial(rank, X, "nmf", loss="kl"), SWEEP, theirs, 7)
    pbmc = cells.pbmc()
    for job, aim in (("the default", "predict"), ('`aim="detect"`', "detect")):
        ours = partial(bcv.tl.rank, pbmc, aim=aim, progress=False)
        yield row(f"{job} on PBMC 3k", ours, "`sc.pp.pca`", partial(sc.pp.pca, pbmc, n_comps=50), 9)
    X = cells.simulated(60_000, n_genes=40_000).X
    theirs = partial(TruncatedSVD(cells.PLANTED_RANK, random_state=0).fit, X)
    yield row('`aim="detect"` on 60,000 x 40,000', partial(rank, X, aim="detect"), "`TruncatedSVD`", theirs, 2)
    X, kmeans = cells.simulated(20_000).X, KMeans(cells.N_TYPES, n_init=10, random_state=0)
    yield row(
        '`"kmeans"` on 20,000 cells', partial(rank, X, "kmeans"), "`KMeans`, ten starts", partial(kmeans.fit, X), 2
    )
    with tempfile.TemporaryDirectory() as folder:
        ad.read_h5ad(LABELLED / "questionnaires/bfi.h5ad").to_df().to_csv(path := Path(folder, "bfi.csv"), index=False)
        ours = partial(python, "-m", "bcvomics", "rank", path, "--aim", "themes")
        theirs = partial(python, "-c", "import anndata")
        yield row("`bcvomics rank bfi.csv --aim themes`", ours, "a process that only imports anndata", theirs, 5)
    yield from report_rows()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table("Where users wait", ["call", "time", "against", "time ratio"], rows())
