"""Whether the range and the word "firm" are true: each sample's statement is held against disjoint samples' counts.

Run ``python benchmarks/stability.py [PART ...]`` with BCVOMICS_DATA set. The parts are simulated, real, clear and cost.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import permutations, product
from pathlib import Path
from typing import Any

import anndata as ad
import cells
import numpy as np
from measuring import compare, print_table

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_sources import catalogue, programs, tissues
from planted_themes import corpus, nested_corpus, questionnaire

N_RESAMPLES, N_SAMPLES = 20, 5
# The seeds below this one shaped the rule for the range.
FIRST_SEED = 1000
LABELLED = Path(os.environ.get("BCVOMICS_DATA", ""), "labelled")
AIMS: dict[str, dict[str, str]] = {
    "prediction": {},
    "detection": {"aim": "detect"},
    "scales": {"aim": "themes"},
    "topics": {"model": "nmf", "aim": "themes"},
    "sources": {"aim": "sources"},
}
# A large matrix, and the number of rows in each of the samples that it is cut into.
Population = tuple[Any, int]


def graded(m: int, n: int, k: int, weakest: float, seed: int) -> np.ndarray:
    """Components from 4 down to `weakest` times the least that m rows can show, with heavy-tailed scores."""
    rng = np.random.default_rng(seed)
    variances = np.geomspace(4, weakest, k) ** 2 * np.sqrt(n / m)
    signal = (
        rng.standard_t(6, (N_SAMPLES * m, k)) * np.sqrt(variances / 1.5) @ np.linalg.qr(rng.normal(size=(n, k)))[0].T
    )
    return signal + rng.normal(size=signal.shape)


def simulated(aim: str, seed: int) -> Iterator[Population]:
    """Structure that such samples can only just show, so that the counts vary."""
    if aim in ("prediction", "detection"):
        for at, ((m, n), k) in enumerate(product(((40, 600), (150, 40), (300, 200), (800, 60)), (2, 5, 12))):
            yield graded(m, n, k, (0.6, 1.0, 1.5)[at % 4 % 3], seed + at), m
    elif aim == "scales":
        for at, (m, k, rho) in enumerate(product((150, 400), (2, 4, 7), (0.4, 0.65))):
            yield questionnaire(k, n=N_SAMPLES * m, per=5, rho=rho, loading=0.55, seed=seed + at)[0], m
    elif aim == "topics":
        for at, (m, length) in enumerate(product((150, 400), (8, 20))):
            yield corpus(4, n=N_SAMPLES * m, per=120, length=length, seed=seed + at)[0], m
            yield corpus(9, n=N_SAMPLES * m, per=60, length=length, seed=seed + at)[0], m
            yield nested_corpus((3, 3, 2, 1), n=N_SAMPLES * m, length=length, seed=seed + at)[0], m
    else:
        for at, k in enumerate((3, 5, 7, 9)):
            yield catalogue(k, seed + at, N_SAMPLES * 30)[0], 30
            yield tissues(k, seed + at, N_SAMPLES * 24, 500)[0], 24
            yield programs(k + 2, seed + at, N_SAMPLES * 150, 400)[0], 150


def real(aim: str, seed: int) -> Iterator[Population]:
    """Every labelled set of the aim's kind that has rows enough."""

    def matrices(folder: str, fewest: int) -> Iterator[Any]:
        read = (ad.read_h5ad(path).X for path in sorted((LABELLED / folder).glob("*.h5ad")))
        return (matrix for matrix in read if matrix.shape[0] >= fewest)

    if aim in ("prediction", "detection"):
        for name in (
            "pbmc3k/pbmc3k_raw",
            *(f"labelled/cells/{path.stem}" for path in sorted(LABELLED.glob("cells/*"))),
        ):
            matrix = cells.real(name).X
            yield from ((matrix, m) for m in (100, 300) if matrix.shape[0] >= 4 * m)
    elif aim == "scales":
        yield from zip(matrices("questionnaires", 1500), (150, 300, 500) * 8, strict=False)
    elif aim == "topics":
        yield from ((matrix, 500) for matrix in matrices("corpora", 2000))
    else:
        for folder in ("mixtures", "signatures", "cells"):
            yield from ((matrix, min(matrix.shape[0] // N_SAMPLES, 200)) for matrix in matrices(folder, 100))


def statements(matrix: Any, m: int, options: dict[str, str], seed: int) -> list[Any]:
    """The stability of each of the disjoint samples."""
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    samples = [np.sort(order[at * m : (at + 1) * m]) for at in range(min(N_SAMPLES, len(order) // m))]
    return [bcv.cross_validate(matrix[rows], **options, n_resamples=N_RESAMPLES).stability for rows in samples]


def calibration(populations: Callable[[str, int], Iterator[Population]]) -> Iterator[list[object]]:
    """For each aim, over all ordered pairs of samples. The control gives every count the range of one either side."""
    for aim, options in AIMS.items():
        found = [statements(matrix, m, options, FIRST_SEED) for matrix, m in populations(aim, FIRST_SEED)]
        pairs = [(own, other.rank) for samples in found for own, other in permutations(samples, 2)]
        everyone = [each for samples in found for each in samples]
        repeats = {firm: [own.rank == other for own, other in pairs if own.is_firm == firm] for firm in (True, False)}
        yield [
            aim,
            f"{len(everyone)} of {len(found)}",
            f"{np.mean([own.interval[0] <= other <= own.interval[1] for own, other in pairs]):.0%}",
            f"{np.mean([each.interval[1] - each.interval[0] for each in everyone]):.1f}",
            f"{np.mean([abs(own.rank - other) <= 1 for own, other in pairs]):.0%}",
            sum(each.is_firm for each in everyone),
            *(f"{np.mean(each):.0%}" if each else "" for each in repeats.values()),
        ]


def clear() -> Iterator[list[object]]:
    """Twenty cases for each aim, with 2 to 6 components that are plain to see."""
    makers = {
        "prediction": lambda k, seed: graded(300, 100, k, 3, seed)[:300],
        "detection": lambda k, seed: graded(300, 100, k, 3, seed)[:300],
        "scales": lambda k, seed: questionnaire(k, n=500, seed=seed)[0],
        "topics": lambda k, seed: corpus(k, seed=seed)[0],
        "sources": lambda k, seed: tissues(k, seed, 100, 1000)[0] if seed % 2 else programs(k + 1, seed, 1000, 500)[0],
    }
    for aim, make in makers.items():
        cases = (make(2 + at % 5, FIRST_SEED + at) for at in range(20))
        yield [aim, sum(bcv.cross_validate(X, **AIMS[aim], n_resamples=N_RESAMPLES).stability.is_firm for X in cases)]


def cost() -> Iterator[list[object]]:
    """The call with resamples, beside the plain one."""
    cases = {
        "bfi": (ad.read_h5ad(LABELLED / "questionnaires/bfi.h5ad"), "scales"),
        "PBMC 3k": (cells.pbmc(), "detection"),
        "BBC": (ad.read_h5ad(LABELLED / "corpora/bbc.h5ad"), "topics"),
        "synsig10": (ad.read_h5ad(LABELLED / "signatures/synsig10.h5ad"), "sources"),
        "100,000 cells": (large := cells.simulated(100_000), "prediction"),
        "the same": (large, "detection"),
    }
    for name, (adata, aim) in cases.items():
        call = partial(bcv.tl.rank, adata, **AIMS[aim])
        plain, resampled = compare(call, partial(call, n_resamples=N_RESAMPLES), turns=2)
        yield [name, aim, f"{plain.seconds:.2f} s", f"{resampled.seconds / plain.seconds - 1:.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ("aim", "samples", "in the range", "mean width", "within one", "firm", "these repeat", "the others")
    tables = {
        "simulated": (header, calibration(simulated)),
        "real": (header, calibration(real)),
        "clear": (("aim", "firm, of 20"), clear()),
        "cost": (("data", "aim", "plain call", "the resamples add, in plain calls"), cost()),
    }
    for part in sys.argv[1:] or tables:
        print_table(part, *tables[part])
