"""Reproduce Figures 2 to 5 and 7 and Table 2 of Owen and Perry (2009).

Run ``python benchmarks/paper.py [small] [large] [corpus]``; with no part named, all three run. Tables are printed as
Markdown, and figures are written to docs/figures. The corpus needs CLASSIC3: see `bcvomics.datasets.classic3`.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import joblib
import numpy as np
import paper_figures as figures
import paper_runs as runs
from measuring import print_table
from paper_runs import BICS, PATTERNS, STRENGTHS, Run

N_REPLICATES = 10
Replicate = Callable[..., list[Run]]


def tally(replicates: list[Run], method: str) -> str:
    """The ranks chosen, each with the number of replicates that chose it."""
    counts = sorted(Counter(run.ranks[method] for run in replicates).items())
    return ", ".join(f"{rank} ({count})" for rank, count in counts)


def mean_rank(replicates: list[Run], method: str) -> str:
    """The mean choice; as in Table 2, an integer only if every replicate agrees."""
    ranks = [run.ranks[method] for run in replicates]
    return str(ranks[0]) if len(set(ranks)) == 1 else f"{np.mean(ranks):.1f}"


def small(replicate: Replicate, folder: Path) -> None:
    """Figures 2 and 3: the 50 x 40 example."""
    by_pattern = {pattern: replicate(runs.small, pattern) for pattern in PATTERNS}
    rows = [
        [
            method,
            *(mean_rank(each, method) for each in by_pattern.values()),
            *(f"{np.mean([run.loss(method) for run in each]):.3f}" for each in by_pattern.values()),
        ]
        for method in by_pattern[PATTERNS[0]][0].ranks
    ]
    header = ["method", *(f"{what}, {pattern}" for what in ("rank", "true error") for pattern in PATTERNS)]
    print_table("Figure 3: means over the replicates", header, rows)
    shown = ("oracle", "I 1x1", "EK 1x1", *BICS)
    rows = [[method, *(tally(each, method) for each in by_pattern.values())] for method in shown]
    print_table("Figure 2: ranks chosen (replicates)", ["method", *PATTERNS], rows)
    figures.save(figures.figure_2(by_pattern), folder / "paper_2.png")
    figures.save(figures.figure_3(by_pattern), folder / "paper_3.png")


def large(replicate: Replicate, folder: Path) -> None:
    """Table 2 and Figures 4 and 5: the 1000 x 1000 example."""
    cases = {(pattern, level): replicate(runs.large, pattern, level) for pattern in PATTERNS for level in STRENGTHS}
    methods = list(cases["binary", "high"][0].ranks)
    rows = [[", ".join(case), *(mean_rank(each, method) for method in methods)] for case, each in cases.items()]
    print_table("Table 2: mean rank", ["signal", *methods], rows)
    regrets = {method: np.array([run.regret(method) for each in cases.values() for run in each]) for method in methods}
    rows = [
        ["matches the oracle", *(np.sum(regret == 1) for regret in regrets.values())],
        ["worst regret", *(f"{regret.max():.2f}" for regret in regrets.values())],
    ]
    print_table(f"Figure 5: of {len(cases) * N_REPLICATES} matrices", ["", *methods], rows)
    figures.save(figures.figure_4({pattern: cases[pattern, "high"] for pattern in PATTERNS}), folder / "paper_4.png")
    figures.save(figures.figure_5(cases), folder / "paper_5.png")


def corpus(replicate: Replicate, folder: Path) -> None:
    """Figure 7: NMF of the synthetic CLASSIC3 corpus."""
    replicates = replicate(runs.corpus)
    rows = [
        [method, tally(replicates, method), f"{np.mean([run.regret(method) for run in replicates]):.2f}"]
        for method in replicates[0].ranks
    ]
    print_table("Figure 7", ["method", "ranks chosen (replicates)", "mean regret"], rows)
    rows = []
    for name in replicates[0].curves:
        relative = np.mean([run.curves[name] / run.curves[name][0] for run in replicates], axis=0)
        rows.append([name, *(f"{value:.5f}" for value in relative[1:7])])
    print_table("Figure 7: mean error relative to rank 0", ["curve", *map(str, range(1, 7))], rows)
    figures.save(figures.figure_7(replicates), folder / "paper_7.png")


def main() -> None:
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in (small, large, corpus)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)}")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "figures")
    parser.add_argument("--cache", type=Path, help="keep each replicate here; empty it after changing bcvomics")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    memory = joblib.Memory(arguments.cache, verbose=0)

    def replicate(experiment: Callable[..., Run], *case: str) -> list[Run]:
        return [memory.cache(experiment)(*case, seed) for seed in range(N_REPLICATES)]

    arguments.figures.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or parts:
        parts[name](replicate, arguments.figures)


if __name__ == "__main__":
    main()
