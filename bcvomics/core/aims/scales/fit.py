"""Common factors, rotated obliquely, with the figures that a paper reports."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import chdtrc

from ...job import Settings
from ...linalg.effects import Design
from ...linalg.matching import best_pairs
from ...matrix.blocks import Block
from ...models.base import UNASSIGNED, Themes, by_parent_then_size, membership, strongest
from ...notices import Notice, alert
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from .correlations import Answers, Correlations, among_all
from .factors import Clusters, group_factors, oblimin, principal_axes, subscales

_MOST_COMMUNALITY = 0.995
_SINGULAR = 1e-10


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
        found, measure = among_all(answers, workers), "Pearson correlations"
        if (scored := Answers.of(data, workers, scored=True)).ratings:
            found, measure = found._replace(latent=among_all(scored, workers).latent), scored.measure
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
        statistics |= adequacy(found, data.source.shape[0])._asdict() | misfit(found, axes, data.source.shape[0])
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

    def basis(self) -> tuple[np.ndarray, np.ndarray]:  # noqa: D102
        return self.loadings * self.std[:, None], np.where(self.std > 0, self.std, np.inf)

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


class Adequacy(NamedTuple):
    """Whether the items suit a factor analysis. NaN if their correlations are not positive definite."""

    kmo: float
    bartlett_chi2: float
    bartlett_df: int
    bartlett_p: float


def adequacy(found: Correlations, n_people: int) -> Adequacy:
    """Kaiser, Meyer and Olkin's measure, and Bartlett's test that no items correlate, on Pearson's correlations."""
    observed = _pearson(found, np.flatnonzero(found.std > 0))
    (values, vectors), n_items = np.linalg.eigh(observed), len(observed)
    degrees = n_items * (n_items - 1) // 2
    if values[0] < _SINGULAR:
        return Adequacy(np.nan, np.nan, degrees, np.nan)
    inverse = (vectors / values) @ vectors.T
    plain, partial = np.sum(observed**2) - n_items, np.sum(inverse**2 / np.outer(*[inverse.diagonal()] * 2)) - n_items
    chi2 = max(-(n_people - 1 - (2 * n_items + 5) / 6) * np.log(values).sum(), 0.0)
    return Adequacy(float(plain / max(plain + partial, _SINGULAR)), float(chi2), degrees, float(chdtrc(degrees, chi2)))


def reliability(found: Correlations, items: np.ndarray, signs: np.ndarray) -> tuple[float, float]:
    """Cronbach's alpha of the items' sum, and McDonald's omega under one factor. Reversed items are turned round."""
    if (n_items := len(items)) < 2:
        return np.nan, np.nan
    observed = _pearson(found, items) * np.outer(signs, signs)
    covariance = observed * np.outer(found.std[items], found.std[items])
    if not min(covariance.sum(), observed.sum()) > 0:
        return np.nan, np.nan
    unique = 1 - np.minimum(principal_axes(observed, 1)[0] ** 2, 1)
    return n_items / (n_items - 1) * (1 - covariance.trace() / covariance.sum()), 1 - unique.sum() / observed.sum()


def misfit(found: Correlations, axes: np.ndarray, n_people: int) -> dict[str, float]:
    """The root mean square of the correlations that the factors leave (RMSR), and the RMSEA and TLI, as in R's psych.

    Those two rest on the Gaussian likelihood. They are NaN if that has no value, or the factors leave no freedom.
    """
    observed, axes = found.latent[np.ix_(found.std > 0, found.std > 0)], axes[found.std > 0]
    (n_items, rank), values = axes.shape, np.linalg.eigvalsh(observed)
    np.fill_diagonal(model := axes @ axes.T, 1)
    n_pairs, (sign, log_det) = n_items * (n_items - 1) / 2, np.linalg.slogdet(model)
    figures = {"rmsr": float(np.sqrt(np.sum((observed - model) ** 2) / n_pairs / 2)), "rmsea": np.nan, "tli": np.nan}
    degrees = n_pairs - n_items * rank + rank * (rank - 1) / 2
    size = n_people - 1 - (2 * n_items + 5) / 6 - 2 * rank / 3
    if values[0] < _SINGULAR or min(sign, degrees, size) <= 0:
        return figures
    # The discrepancy for each degree of freedom, with no factor and with these. Chance alone gives 1 / size.
    null = -np.log(values).sum() / n_pairs
    own = (np.trace(np.linalg.solve(model, observed)) - n_items + log_det + null * n_pairs) / degrees
    rmsea = np.sqrt(max(own * size / n_people - 1 / (n_people - 1), 0))
    return figures | {"rmsea": float(rmsea), "tli": float((null - own) / (null - 1 / size))}


def _pearson(found: Correlations, items: np.ndarray) -> np.ndarray:
    """A pair that nobody answered takes the value that it was factored with."""
    chosen = np.ix_(items, items)
    np.fill_diagonal(observed := np.where(found.degrees[chosen] > 0, found.pearson[chosen], found.latent[chosen]), 1)
    return observed
