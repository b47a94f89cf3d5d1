"""False and true discoveries after adjusting for hidden factors: `python benchmarks/surrogates.py [FIRST_SEED]`.

R's sva is the rival, if `Rscript` can load it. Its answers are kept in the temporary folder, by the data's checksum.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import anndata as ad
import numpy as np
import pandas as pd
from measuring import print_table
from scipy import stats

import bcvomics as bcv

SIZES, N_DRAWS, LEVEL = (12, 24, 60, 133), 20, 0.05
CASES = ("idle", "effects", "confounded")
KIDNEY = Path(os.environ.get("BCVOMICS_DATA", ""), "kidney")
KEPT = Path(tempfile.gettempdir(), "bcvomics-sva")
# Each file has the number of samples, the treatment, and the samples' values. The answer begins with the CPU time.
SVA = """
suppressMessages(library(sva))
for (path in commandArgs(TRUE)) {
  given <- readBin(path, "double", file.size(path) / 8)
  n <- given[1]
  treated <- given[1 + 1:n]
  values <- matrix(given[-(1:(n + 1))], ncol = n)
  set.seed(1)
  spent <- system.time(found <- sva(values, cbind(1, treated), matrix(1, n)))
  writeBin(c(spent[[1]] + spent[[2]], if (found$n.sv) as.numeric(found$sv)), paste0(path, ".sv"))
}
"""


class Draw(NamedTuple):
    """A study, with logs in `.X` and `.obs["treated"]`; what it hides; and which genes respond."""

    adata: ad.AnnData
    hidden: np.ndarray
    responds: np.ndarray


def treatment(rng: np.random.Generator, tied_to: np.ndarray, case: str) -> np.ndarray:
    """Half are treated. Under confounding, that is four in five of one kind of sample and one in five of the other."""
    treated = np.zeros(len(tied_to))
    for kind, share in enumerate((0.2, 0.8)):
        own = np.flatnonzero(tied_to == kind)
        treated[rng.permutation(own)[: round(share * len(own))]] = 1
    return treated if case == "confounded" else rng.permutation(treated)


def effects(rng: np.random.Generator, n_genes: int, case: str) -> np.ndarray:
    """A tenth of the genes get a standard normal effect."""
    return rng.normal(size=n_genes) * (rng.permutation(n_genes) < n_genes // 10) * (case != "idle")


@cache
def kidney_arrays() -> tuple[np.ndarray, np.ndarray]:
    """The logs, and whether each array is of the cortex."""
    values = pd.read_csv(KIDNEY / "kidney1500_expr.csv.gz", index_col=0).to_numpy().T
    return values, (pd.read_csv(KIDNEY / "kidney_covariates.csv.gz")["Tissue"] == "c").to_numpy(float)


def kidney(n: int, case: str, seed: int) -> Draw:
    """Real arrays and a made-up treatment, whose effects are in units of each gene's s.d. The tissue is hidden."""
    rng, (values, cortex) = np.random.default_rng([seed, n, CASES.index(case)]), kidney_arrays()
    rows = rng.permutation(len(values))[:n]
    treated, effect = treatment(rng, cortex[rows], case), effects(rng, values.shape[1], case)
    adata = ad.AnnData(values[rows] + np.outer(treated, effect * values.std(axis=0)))
    adata.obs["treated"] = treated
    return Draw(adata, cortex[rows, None], effect != 0)


def counts(n: int, case: str, seed: int, n_genes: int = 2000) -> Draw:
    """Negative binomial counts of uneven depth. A batch and three other factors are hidden."""
    rng = np.random.default_rng([seed, n, CASES.index(case), 1])
    hidden = np.column_stack([rng.permutation(n) % 2, rng.normal(size=(n, 3))])
    treated, effect = treatment(rng, hidden[:, 0], case), effects(rng, n_genes, case)
    logs = hidden @ (rng.normal(size=(4, n_genes)) * [[0.5], [0.2], [0.15], [0.1]]) + np.outer(treated, 0.6 * effect)
    means = np.exp(rng.normal(5, 1.5, n_genes) + rng.normal(0, 0.3, (n, 1)) + logs)
    shape = 1 / rng.lognormal(np.log(0.05), 0.5, n_genes)
    adata = ad.AnnData(rng.poisson(rng.gamma(shape, means / shape)).astype(float))
    adata.obs["treated"] = treated
    bcv.pp.recipe_counts(adata)
    return Draw(adata, hidden, effect != 0)


@cache
def has_sva() -> bool:
    """Whether R is there, with the package."""
    command = ["Rscript", "-e", "library(sva)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True, check=False).returncode


def by_sva(draws: list[Draw]) -> list[tuple[float, np.ndarray]]:
    """For each draw, the CPU seconds and the surrogates of sva with its defaults."""
    KEPT.mkdir(exist_ok=True)
    answers, waiting = [], []
    for adata, _, _ in draws:
        given = np.concatenate([[adata.n_obs], adata.obs["treated"], adata.X.ravel()]).tobytes()
        path = KEPT / hashlib.sha256(given).hexdigest()
        answers.append(path.with_suffix(".sv"))
        if not answers[-1].exists():
            path.write_bytes(given)
            waiting.append(path)
    if waiting:
        (script := KEPT / "run.R").write_text(SVA)
        subprocess.run(["Rscript", script, *waiting], check=True, stdout=subprocess.DEVNULL)
    for path in waiting:
        path.unlink()
    found = zip(map(np.fromfile, answers), draws, strict=True)
    return [(each[0], each[1:].reshape(-1, draw.adata.n_obs).T) for each, draw in found]


def ours(draw: Draw) -> np.ndarray:
    """The surrogates of the call with no options."""
    return bcv.tl.surrogates(draw.adata, "treated", copy=True).obs.filter(regex=r"^sv_\d").to_numpy()


def discoveries(draw: Draw, factors: np.ndarray) -> tuple[int, int]:
    """How many genes are found falsely and truly, by a t test of each and Benjamini and Hochberg's rule."""
    design = np.column_stack([draw.adata.obs["treated"], np.ones(len(factors)), factors])
    inverse, free = np.linalg.pinv(design), len(design) - np.linalg.matrix_rank(design)
    slopes = inverse @ draw.adata.X
    variance = np.sum((draw.adata.X - design @ slopes) ** 2, axis=0) / free
    t = slopes[0] / np.sqrt(variance * (inverse[0] @ inverse[0]))
    found = stats.false_discovery_control(2 * stats.t.sf(np.abs(t), free)) <= LEVEL
    return int(np.sum(found & ~draw.responds)), int(np.sum(found & draw.responds))


def score(draws: list[Draw], factors: list[np.ndarray]) -> str:
    """The mean share of false discoveries with the mean number of true ones, or else how many draws found any gene."""
    false, true = np.transpose([discoveries(*pair) for pair in zip(draws, factors, strict=True)])
    if not draws[0].responds.any():
        return f"{np.count_nonzero(false)} of {len(draws)}"
    return f"{np.mean(false / np.maximum(false + true, 1)):.1%} ({true.mean():.1f})"


def rows(study: Callable[[int, str, int], Draw], first_seed: int) -> Iterator[list[object]]:
    """One for each case and size."""
    for case in CASES:
        for n in SIZES:
            draws = [study(n, case, first_seed + at) for at in range(N_DRAWS)]
            rival = score(draws, [found for _, found in by_sva(draws)]) if has_sva() else "not installed"
            plain, told = score(draws, [np.empty((n, 0))] * N_DRAWS), score(draws, [each.hidden for each in draws])
            yield [case, n, plain, rival, score(draws, [ours(each) for each in draws]), told]


def real_groups() -> Iterator[list[object]]:
    """The genes found where the groups truly differ throughout, so that none is known to be idle."""
    golub = bcv.datasets.golub()
    bcv.pp.recipe_microarray(golub)
    studies = {"AML and ALL": (golub.X[:, np.ptp(golub.X, axis=0) > 0], golub.obs["disease"].to_numpy() == "AML")}
    for name, (values, groups) in (
        studies | ({"cortex and medulla": kidney_arrays()} if KIDNEY.is_dir() else {})
    ).items():
        draw = Draw(
            ad.AnnData(values, {"treated": groups.astype(float)}), values[:, :0], np.ones(values.shape[1], bool)
        )
        rival = discoveries(draw, by_sva([draw])[0][1])[1] if has_sva() else "not installed"
        yield [name, discoveries(draw, draw.hidden)[1], rival, discoveries(draw, ours(draw))[1]]


def times() -> Iterator[list[object]]:
    """CPU seconds on a large study. The smaller ones have already compiled what it needs."""
    draw, start = counts(500, "confounded", 0, 20_000), time.process_time()
    ours(draw)
    own, ((rival, _),) = time.process_time() - start, by_sva([draw])
    yield [f"{own:.1f} s", f"{rival:.1f} s", f"{own / rival:.3f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[1]) if sys.argv[1:] else 1000
    header = ["treatment", "samples", "no adjustment", "sva", "bcvomics", "the true confounder"]
    for each in (kidney, counts) if KIDNEY.is_dir() else (counts,):
        print_table(f"{each.__name__}: false discovery rate (true discoveries)", header, rows(each, first))
    print_table("Genes found between real groups", ["groups", *header[2:5]], real_groups())
    if has_sva():
        print_table("500 samples x 20,000 genes", ["bcvomics", "sva", "ratio"], times())
