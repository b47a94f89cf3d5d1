"""The fit of NMF."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ...jobs.job import Factors, Settings
from ...linalg.effects import Design
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source
from ...prepare.surveyed import Sample
from ...runtime.workers import Workers
from ..fit import Fit
from .gaps import separated
from .path import SOLVERS, solver_name


@dataclass(frozen=True, kw_only=True)
class Parts(Fit):
    """Scores are a non-negative regression on the loadings, by the `solver` of the loss that was fitted."""

    solver: str = "frobenius"

    non_negative: ClassVar[bool] = True

    @classmethod
    def of(cls, factors: Factors, source: Source, sample: Sample, settings: Settings, workers: Workers) -> Self:
        """The largest component comes first."""
        scales, rows = source.transform.noise_scales(), source.transform.mean_direction(slice(0, source.shape[0]))
        own = factors.loadings if scales is None else factors.loadings * scales[:, None]
        sizes = np.linalg.norm(factors.scores / rows[:, None], axis=0) * np.linalg.norm(own, axis=0)
        solver = solver_name(separated(sample.block)[0], settings.loss)
        return cls(loadings=factors.loadings[:, np.argsort(-sizes, kind="stable")], solver=solver)

    def standardised(self) -> Self:
        """Each loading vector has length 1."""
        lengths = np.linalg.norm(self.loadings, axis=0)
        return replace(self, loadings=self.loadings / np.where(lengths > 0, lengths, 1))

    def scores(self, block: Block, design: Design) -> np.ndarray:  # noqa: D102
        solver, parts, pieces = SOLVERS[self.solver], self.loadings.T, []
        if self.noise_scale is not None:
            block, parts = blocks.scaled(block, None, 1 / self.noise_scale), parts / self.noise_scale
        # Only Newton's steps make the rows dense.
        for rows in blocks.slabs(block.shape) if self.solver == "newton" else [None]:
            values, gaps = separated(block if rows is None else block[rows])
            pieces.append(solver.solve_rows(solver.readable(values), np.ascontiguousarray(parts), gaps).T)
        return np.vstack(pieces)
