"""Common factors, rotated obliquely."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...job import Settings
from ...linalg.effects import Design
from ...linalg.matching import best_pairs
from ...matrix.blocks import Block
from ...notices import Notice, alert
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from ..base import UNASSIGNED, Themes, by_parent_then_size, membership, strongest
from .answers import Answers
from .correlations import among_all
from .factors import oblimin, principal_axes
from .statistics import adequacy, reliability, residual_size
from .subscales import Clusters, group_factors, subscales

_MOST_COMMUNALITY = 0.995


@dataclass(frozen=True, kw_only=True)
class Scales(Themes):
    """The loadings are the pattern, for items that are divided by their `std`. `correlations` are the factors'.

    An item is `reversed` if it runs against its scale, at either level.
    `statistics` has the figures for a paper: `alpha` and `omega` for each component, and those of the whole.
    """

    std: np.ndarray
    communality: np.ndarray
    correlations: np.ndarray
    reversed: np.ndarray | None = None
    statistics: dict[str, Any] | None = None

    @classmethod
    def fitted(
        cls, data: Surveyed, rank: int, levels: Sequence[int], settings: Settings, workers: Workers, labels: Labels
    ) -> tuple[Self, bool, list[Notice]]:
        """The fit, whether it converged, and any notices. The largest scale comes first, pointing as most items do."""
        answers, n_scales = Answers.of(data, workers), levels[0]
        if rank >= (n_items := int(answers.varies.sum())):
            raise ValueError(f"{n_items} variables that vary are too few for {rank} scales. Fit fewer.")
        found = among_all(answers, workers)
        axes, converged = principal_axes(found.latent, n_scales)
        pattern, correlations = oblimin(axes)
        order = np.argsort(-np.sum(pattern * (pattern @ correlations), axis=0), kind="stable")
        signs = np.where(np.sum(pattern * np.abs(pattern), axis=0) < 0, -1.0, 1.0)
        pattern, correlations = (
            (pattern * signs)[:, order],
            (correlations * signs * signs[:, None])[np.ix_(order, order)],
        )
        theme = subtheme = strongest(np.abs(pattern))
        parents, method = np.arange(n_scales), ("principal axes", "oblimin" if rank > 1 else "none")
        if len(levels) > 1:
            subtheme, parents = _tree(found.latent, pattern, levels[1])
            theme = np.where(subtheme == UNASSIGNED, UNASSIGNED, parents[subtheme])
        is_reversed = pattern[np.arange(len(theme)), theme] < 0
        if rank > n_scales:
            target = Clusters.of(found.latent, np.maximum(subtheme, 0)).loadings
            # A subscale points as its scale does, so that the same items count as reversed.
            target *= np.where(np.sum(target * pattern[:, parents], axis=0) < 0, -1, 1)
            pattern, correlations = group_factors(found.latent, target * (subtheme != UNASSIGNED)[:, None])
            axes, method = pattern @ np.linalg.cholesky(correlations), ("multiple group", "none")
        fit = cls(
            loadings=pattern,
            mean=answers.coefficients[0] if data.source.transform.covariates is None else answers.coefficients,
            theme=theme,
            subtheme=subtheme,
            parents=parents,
            reversed=is_reversed,
            std=found.std,
            communality=np.sum(axes**2, axis=1),
            correlations=correlations,
        )
        members = (np.flatnonzero(fit.variable_groups() == scale) for scale in range(fit.rank))
        each = [reliability(found, own, np.where(is_reversed[own], -1, 1)) for own in members]
        statistics: dict[str, Any] = dict(zip(("alpha", "omega"), np.array(each).T, strict=True))
        measure = answers.measure if answers.is_binary.any() else "Pearson correlations"
        statistics |= adequacy(found, data.source.shape[0])._asdict() | {"rmsr": residual_size(found, axes)}
        statistics |= {"variance_explained": float(fit.communality.sum() / n_items), "correlations": measure}
        fit = replace(fit, statistics=statistics | {"extraction": method[0], "rotation": method[1]})
        improper = fit.communality > _MOST_COMMUNALITY
        text = (
            f"The factors explain all the variance of {labels.columns(improper)}, a Heywood case. Look for items that "
            "repeat or add up others, or fit fewer scales."
        )
        return fit, converged, [alert("heywood_case", text, concerns=labels.names(improper))] if improper.any() else []

    def scores(self, block: Block, design: Design) -> np.ndarray:
        """Thurstone's regression scores, each person's from the items that they answered."""
        values, vectors = np.linalg.eigh(self.correlations)
        root, unique = vectors * np.sqrt(np.maximum(values, 0)), 1 - np.minimum(self.communality, _MOST_COMMUNALITY)
        loadings = self.loadings @ root / np.sqrt(unique)[:, None]
        rows, gaps = self.deviations(block, design)
        sums = rows.dot(loadings / (np.sqrt(unique) * np.where(self.std > 0, self.std, np.inf))[:, None])
        return gaps.regression(sums, loadings, 1.0) @ root.T

    def items(self, groups: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
        """The items of one of these groups, strongest first, and whether each is reversed."""
        own = np.flatnonzero(groups == group)
        loadings = self.loadings[own, self.variable_groups()[own]]
        order = np.argsort(-np.abs(loadings), kind="stable")
        return own[order], (loadings < 0 if self.reversed is None else self.reversed[own])[order]

    def variance_shares(self, scores: np.ndarray) -> np.ndarray:
        """Each scale's part of the items' mean communality, as in R's psych."""
        return np.mean(self.loadings * (self.loadings @ self.correlations), axis=0)


def _tree(observed: np.ndarray, pattern: np.ndarray, n_subscales: int) -> tuple[np.ndarray, np.ndarray]:
    """Each item's subscale, and each subscale's scale: that on which its items load most. Every scale gets one."""
    groups = subscales(observed, pattern.shape[1], n_subscales)
    members = membership(groups, max(groups.max() + 1, pattern.shape[1]))
    shares = members.T @ pattern**2
    parents = shares.argmax(axis=1)
    children, scales = best_pairs(shares - shares.max(axis=1, keepdims=True))
    parents[children] = scales
    order = by_parent_then_size(parents, members.sum(axis=0))
    return np.where(groups == UNASSIGNED, UNASSIGNED, np.argsort(order)[groups]), parents[order]
