"""Say when new rows are unlike those of a fit: how many, in which variables, and why if the values show it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .. import misfit
from ..linalg.effects import Design
from ..matrix import blocks
from ..matrix.blocks import Block
from ..models.base import Fit, Magnitudes
from ..notices import Notice, alert, count, some, use
from ..prepare.survey import Labels, names_at
from .logs import LARGEST_LOG, LOGS

# A row fits badly below this p-value. Too many do if they are so many times the share of chance, and that is this
# unlikely. One group of the reference's own rows can well have twice the share.
LEVEL, _BEYOND_CHANCE, _UNLIKELY = 0.05, 3.0, 1e-3
VALUES_LISTED = 5
_OTHER_SCALE = 3.0
# A kind of value that makes up this share of one matrix should not be absent from the other.
_COMMON = 0.2
# A variable that should have been seen so many times is missed by chance once in 20,000.
_SURELY_SEEN, _MANY_UNSEEN = 10.0, 0.05
# An item runs against the others if its correlation with them is this far below zero, and so many standard errors.
_AGAINST, _STANDARD_ERRORS = 0.2, 3.0


@dataclass(frozen=True)
class Examined:
    """Some of the new rows that have values, evenly spaced, with what the fit made of them."""

    fit: Fit
    block: Block
    design: Design
    scores: np.ndarray
    p_values: np.ndarray
    labels: Labels

    @property
    def level(self) -> float:
        """The p-value at which a row fits badly. A small reference cannot give one as low as `LEVEL`."""
        return LEVEL if self.fit.baseline is None else max(LEVEL, 1 / (len(self.fit.baseline.misfit) + 1))

    def alerts(self, p_values: np.ndarray, odd: list[float]) -> list[Notice]:
        """At most one, given the p-values of all rows and any answers that are off the scale."""
        head, causes = self._too_many(p_values[~np.isnan(p_values)]), list(self._causes(odd))
        if head is None and not causes:
            return []
        texts = [text for text, _ in ([head] if head else []) + causes]
        if not causes:
            texts.append("They may be of a kind that the reference lacks, or measured or prepared in another way.")
        concerns = next((names for _, names in causes if names), head[1] if head else [])
        return [alert("other_scale", " ".join(texts), concerns=concerns)]

    def _too_many(self, p_values: np.ndarray) -> tuple[str, list] | None:
        fit, level, n_bad = self.fit, self.level, int(np.sum(p_values <= self.level))
        if fit.baseline is None or fit.typical is None or n_bad <= _BEYOND_CHANCE * level * len(p_values):
            return None
        from scipy.stats import betabinom

        # All new rows are judged by the same reference, whose own 5% point is uncertain.
        n_known = len(fit.baseline.misfit) + 1
        if betabinom.sf(n_bad - 1, len(p_values), level * n_known, (1 - level) * n_known) > _UNLIKELY:
            return None
        rows = np.flatnonzero(self.p_values <= max(level, self.p_values.min(initial=1.0)))
        left = misfit.by_variable(fit, self.block[rows], self.design[rows], self.scores[rows])[0]
        worst = np.argsort(-left / fit.typical[:, misfit.VARIANCE], kind="stable")[:VALUES_LISTED]
        names = names_at(self.labels.column_names, worst)
        return (
            f"The fit does not describe {n_bad:,} of the {len(p_values):,} new rows ({n_bad / len(p_values):.0%}, "
            f"where chance gives {level:.0%}), so do not rely on their scores. The misfit is largest in {some(names)}."
        ), names

    def _causes(self, odd: list[float]) -> Iterator[tuple[str, list]]:
        """Each with the variables that it is about."""
        if (known := self.fit.magnitudes) is None or not len(self.scores):
            return
        if odd:
            listed = ", ".join(f"{value:g}" for value in sorted(set(odd))[:VALUES_LISTED])
            text = (
                f"The reference's values run from {known.low:g} to {known.high:g}, but the new data also has {listed}. "
                "These were scored as they stand. Code the answers as in the reference, and read codes for no answer "
            )
            yield f"{text}with `missing` in bcv.read.", []
        elif kind := self._logs():
            text = "The new values look like logs, unlike the reference's: they fit far better once that is undone."
            yield f"{text} Pass {use(unlog=kind)} to bcv.read.", []
        elif found := _other_magnitudes(self._on_these_variables(known), Magnitudes.of(self.block)):
            yield (
                f"The new values are unlike the reference's: {found}. Prepare both alike, or the scores mean little.",
                [],
            )
        elif np.isfinite(known.low) and (turned := self._turned()).any():
            text = (
                f"Unlike in the reference, {some(self.labels.names(turned), len(turned))} ran against the related "
                "items, as if turned round in one sample only. Reverse the same items in both."
            )
            yield text, self.labels.names(turned)
        elif (unseen := self._unseen()).any():
            text = (
                f"The {count(len(self.scores), 'row')} examined have only zeros in {self.labels.columns(unseen)} where "
                "the fit expects values. If those were not measured, take every column of zeros out of the new data: "
                "they then count as missing."
            )
            yield text, self.labels.names(unseen)

    def _on_these_variables(self, known: Magnitudes) -> Magnitudes:
        """A panel of the larger variables has larger values than the whole reference."""
        typical, baseline = self.fit.typical, self.fit.baseline
        if typical is None or baseline is None or np.allclose(typical[:, misfit.PART :].sum(axis=0), baseline.totals):
            return known
        sizes, detected = typical[:, misfit.SIZE], typical[:, misfit.DETECTED]
        return known._replace(size=known.size and np.sqrt(np.mean(sizes**2 / np.where(detected > 0, detected, 1))))

    def _logs(self) -> str | None:
        """The log whose undoing halves the misfit, if most rows fit badly."""
        values = np.nan_to_num(blocks.stored(self.block))
        if not np.median(self.p_values) <= self.level or values.max(initial=0) > LARGEST_LOG or not (values % 1).any():
            return None
        table = blocks.dense(self.block)
        # Logs of 1 + x are never negative; and of large values they differ too little from plain logs to be told apart.
        kinds = ("log2", "log", "log10") if values.min() < 0 else ("log2p1", "log1p", "log10")
        misfits = {kind: self._typical_misfit(LOGS[kind][0] ** table - LOGS[kind][1]) for kind in kinds}
        best = min(kinds, key=misfits.__getitem__)
        return best if misfits[best] < self._typical_misfit(table) - np.log(2) else None

    def _typical_misfit(self, table: np.ndarray) -> float:
        return np.median(misfit.Measures.of(self.fit, table, self.design, self.fit.scores(table, self.design)).misfit)

    def _turned(self) -> np.ndarray:
        """Turn round the item that correlates most negatively with what the others predict of it, while any does."""
        (loadings, units), table = self.fit.basis(), blocks.dense(self.block)
        n_observed, sums = misfit.column_sums(table)[0], np.nansum(table, axis=0)
        table, axes = (
            np.nan_to_num(table - sums / np.maximum(n_observed, 1)) / units,
            linalg.orth(loadings / units[:, None]),
        )
        limit, turned = np.maximum(_AGAINST, _STANDARD_ERRORS / np.sqrt(n_observed + 1)), np.zeros(len(units), bool)
        while True:
            others = table @ axes @ axes.T - table * np.sum(axes**2, axis=1)
            lengths = np.linalg.norm(table, axis=0) * np.linalg.norm(others, axis=0)
            margin = np.sum(table * others, axis=0) / np.where(lengths > 0, lengths, 1) + limit
            if margin[at := np.argmin(np.where(turned, np.inf, margin))] >= 0 or turned[at]:
                return turned
            table[:, at], turned[at] = -table[:, at], True

    def _unseen(self) -> np.ndarray:
        """The variables that are always zero although the rows' scores predict values, if there are many such."""
        fit, (n_observed, sizes, n_nonzero) = self.fit, misfit.column_sums(self.block)
        if fit.typical is None:
            return np.zeros(len(sizes), bool)
        usual, detected = fit.typical[:, misfit.SIZE], fit.typical[:, misfit.DETECTED]
        expected = np.maximum(fit.basis()[0] @ self.scores.mean(axis=0) + fit.coefficients()[0], 0)
        expected *= np.sum(sizes / np.maximum(n_observed, 1)) / (expected.sum() or 1.0)
        surely = n_observed * detected * np.minimum(expected / np.where(usual > 0, usual, 1), 1) >= _SURELY_SEEN
        unseen = surely & (n_nonzero == 0)
        return unseen & (unseen.sum() >= _MANY_UNSEEN * surely.sum())


def _other_magnitudes(fitted: Magnitudes, new: Magnitudes) -> str:
    """Raw counts beside logged ones, or unscaled beside scaled, give scores that mean nothing."""
    if not (fitted.size and new.size):
        return ""
    causes = {
        f"their typical size is {new.size:.3g}, not {fitted.size:.3g}": (
            max(new.size / fitted.size, fitted.size / new.size) > _OTHER_SCALE
        ),
        "only one has negative values": _differ(fitted.negative, new.negative),
        "only one has fractions": _differ(fitted.fractional, new.fractional),
    }
    return " and ".join(cause for cause, holds in causes.items() if holds)


def _differ(*shares: float) -> bool:
    return min(shares) == 0 and max(shares) > _COMMON
