"""Hidden factors as columns for a design matrix, after Wang, Zhao, Hastie and Owen (2017).

The residuals of the design show each factor's loadings, and the part U of it that is orthogonal to the primary
variable x. Most genes do not respond to x, so a robust regression of their apparent effects on the loadings gives the
part a that goes with x. The surrogates are U + x a'.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .checks.logs import LARGEST_LOG
from .covariates import encode, independent, is_numeric, numbers
from .linalg.effects import Centred
from .linalg.eigen import leading_spectrum, with_fixed_signs
from .matrix import blocks
from .matrix.readers import MemoryReader
from .matrix.source import Source
from .notices import Notice, alert, count, some, use
from .options import Options
from .prepare.survey import Labels
from .result import Result, with_notices
from .runtime.workers import one_blas_thread

# Degrees of freedom that the factors leave for each gene's noise. With fewer, a t statistic has no variance.
_FEWEST_LEFT = 3
_GENES_PER_FACTOR, _MOST_FAINT = 10, 100
_SCALINGS, _ROBUST_ROUNDS, _STEPS = 2, 6, 20
# Both have 95% efficiency for normal errors.
_HUBER, _BISQUARE = 1.345, 4.685
_LEVEL, _BEYOND_CHANCE, _ROUNDING = 0.05, 0.001, 1e-10
# This is a variance inflation factor of 10, the usual bound on collinearity.
_MOST_SHARED = 0.9
# A median breaks down at a half, and the estimate misses the genes that respond weakly.
_MOST_RESPONDING = 1 / 3


class Study(NamedTuple):
    """The design `matrix`, and an orthonormal `basis` of what the `primary` variables add to the known covariates."""

    primary: list[str]
    matrix: pd.DataFrame
    basis: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, primary: list[str]) -> "Study":
        """That of these columns, among which the primary ones come first."""
        encode(frame)
        matrix, own, known = _coded(frame), _coded(frame[primary]), _coded(frame.drop(columns=primary))
        if own.shape[1] == 1:
            raise ValueError(f"The primary variable {some(primary)} is the same in every sample. Name one that varies.")
        if matrix.shape[1] < own.shape[1] + known.shape[1] - 1:
            raise ValueError(
                f"The covariates {some(list(frame.columns.drop(primary)))} determine {some(primary)}, or a part of it, "
                "so no test can tell them apart. Leave out the covariate in which the groups are not mixed."
            )
        if len(frame) <= (needed := matrix.shape[1] + _FEWEST_LEFT):
            raise ValueError(
                f"{len(frame)} samples are too few to estimate hidden factors beside a design of {matrix.shape[1]} "
                f"columns. It takes at least {needed + 1}. Test without surrogates, or name fewer covariates."
            )
        columns = np.hstack([known, own.iloc[:, 1:]])
        return cls(primary, matrix, np.linalg.qr(columns)[0][:, known.shape[1] :])

    @property
    def n_free(self) -> int:
        """The residual degrees of freedom."""
        return len(self.matrix) - self.matrix.shape[1]


def _coded(frame: pd.DataFrame) -> pd.DataFrame:
    """As R's model.matrix has them: the constant, each number, and each level but the first. None is redundant."""
    parts = [pd.DataFrame({"intercept": 1.0}, frame.index)]
    for name, values in frame.items():
        if is_numeric(values):
            parts.append(pd.DataFrame({name: numbers(values)}, frame.index))
        else:
            levels = values.astype("category").cat.remove_unused_categories()
            parts.append(pd.get_dummies(levels, prefix=str(name), drop_first=True, dtype=float))
    matrix = pd.concat(parts, axis=1)
    columns = blocks.as_csr(matrix.to_numpy() - matrix.to_numpy()[0] * (np.arange(matrix.shape[1]) > 0))
    return matrix.loc[:, np.append(True, independent(columns[:, [0]], columns[:, 1:]))]


class Surrogates(NamedTuple):
    """The `scores`, samples x surrogates, of which the first `n_leading` are single factors.

    `shared` is the share of each that the primary variables explain, and `overlap` the most that they together explain
    of any primary contrast; both are beyond the known covariates. `responding` is about the share that respond
    among the `n_used` genes, which vary and have enough values.
    """

    scores: np.ndarray
    n_leading: int
    shared: np.ndarray
    overlap: float
    responding: float
    n_used: int
    is_raw: bool = False


def estimate(source: Source, study: Study, n_detected: int, n: int | None, options: Options) -> Surrogates:
    """`n` surrogates; or else the detected ones, and one more for each primary contrast that fainter factors bias."""
    with one_blas_thread():
        block = source.unwhitened().whole(options.workers)
        values = blocks.stored(block)
        is_raw = np.fmin.reduce(values, initial=0.0) >= 0 and np.fmax.reduce(values, initial=0.0) > LARGEST_LOG
        n_missing = np.bincount(blocks.gaps(block)[1], minlength=block.shape[1])
        design = encode(study.matrix.iloc[:, 1:]).design
        data = options.surveyed(Source(MemoryReader(block)).changed(covariates=design), Labels())
        block = data.without_gaps(data.shifted()).whole(options.workers)
        residuals = Centred.of(block, design)
        varies = residuals.column_squares() > _ROUNDING * blocks.column_squares(block)
        usable = np.flatnonzero(varies & (n_missing <= (study.n_free - _FEWEST_LEFT) // 2))
        most = min(study.n_free - _FEWEST_LEFT, len(usable) // _GENES_PER_FACTOR)
        if max(n or 0, 1) > most:
            remedy = f"Pass {use(n=most)} or fewer." if most else "Test without surrogates."
            raise ValueError(
                f"{len(study.matrix):,} samples and {count(len(usable), 'usable variable')} have room for "
                f"{count(most, 'surrogate')} beside this design. {remedy}"
            )
        k = min(n_detected, most) if n is None else n
        width = k if n else min(study.n_free, len(usable) // _GENES_PER_FACTOR, k + _MOST_FAINT)
        residuals = _standardised(residuals.columns(usable), k, study.n_free, n_missing[usable])
        return _regressed(residuals, study, k, width, most)._replace(is_raw=is_raw)


def _standardised(residuals: Centred, k: int, n_free: int, n_missing: np.ndarray) -> Centred:
    """Each gene over the standard error of its effect, judged from what `k` factors leave. Gaps tell nothing."""
    precision = np.maximum(n_free - k - n_missing, 1) * (1 - n_missing / residuals.shape[0])
    left = residuals.column_squares()
    for again in range(_SCALINGS * bool(k), -1, -1):
        residuals = Centred.of(blocks.scaled(residuals.block, None, np.sqrt(precision / left)), residuals.direction)
        if again:
            values, vectors = leading_spectrum(residuals, k)
            squares = residuals.column_squares()
            left = np.maximum(squares - vectors**2 @ values, _ROUNDING * squares)
    return residuals


def _regressed(residuals: Centred, study: Study, k: int, width: int, most: int) -> Surrogates:
    """Tilt `k` factors towards the primary variables. Those after them, up to `width`, may add further surrogates."""
    values, vectors = leading_spectrum(residuals, width)
    k, roots = min(k, len(values)), np.sqrt(values)
    factors, loadings = with_fixed_signs(residuals.dot(vectors) / roots, vectors * roots)
    effects, n_left = blocks.tdot(residuals.block, study.basis).T, study.n_free - k
    # Noise in the loadings flattens the slopes by its share of each eigenvalue. At most a doubling makes up for that.
    noise = (residuals.column_squares().sum() - values[:k].sum()) / n_left
    reliability = np.maximum(1 - noise / values[:k], 0.5)
    slopes = np.zeros((len(effects), len(values)))
    directions, responding = list(np.eye(len(values))[:k]), 0.0
    for own, effect in zip(slopes, effects, strict=True):
        own[:k] = _robust_slopes(loadings[:, :k], effect) / reliability
        # Storey's estimate: half of the idle genes have a p-value above a half. The faint slopes would hide an excess.
        responding = max(responding, 1 - 2 * np.mean(_p_values(effect, loadings, own, n_left) > 0.5))
        if len(directions) < min(most, len(values)):
            own[k:] = _faint_slopes(effect, loadings, own, k, n_left)
            faint = np.append(np.zeros(k), own[k:])
            directions += [faint / np.linalg.norm(faint)] if faint.any() else []
    chosen = np.reshape(directions, (len(directions), len(values))).T
    tilts = slopes @ chosen
    scores, lengths = factors @ chosen + study.basis @ tilts, np.sum(tilts**2, axis=0)
    overlap = np.linalg.norm(study.basis.T @ np.linalg.qr(scores)[0], 2) ** 2 if len(directions) else 0.0
    scores /= scores.std(axis=0, ddof=1)
    return Surrogates(scores, k, lengths / (1 + lengths), overlap, responding, len(loadings))


def _robust_slopes(loadings: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Regress by Huber's weights, which have one optimum, and from there by the bisquare, which ignores outliers."""
    weights = np.ones(len(effect))
    for step in range(2 * _ROBUST_ROUNDS + 1):
        weighted = loadings.T * weights
        slopes = np.linalg.solve(weighted @ loadings, weighted @ effect)
        errors = np.abs(effect - loadings @ slopes)
        errors /= _robust_sd(errors)
        is_huber = step < _ROBUST_ROUNDS
        weights = _HUBER / np.maximum(errors, _HUBER) if is_huber else np.maximum(1 - (errors / _BISQUARE) ** 2, 0) ** 2
    return slopes


def _robust_sd(errors: np.ndarray) -> float:
    return max(float(np.median(np.abs(errors)) / special.ndtri(0.75)), _ROUNDING)


def _p_values(effect: np.ndarray, loadings: np.ndarray, slopes: np.ndarray, n_left: int) -> np.ndarray:
    """Those of each gene's t test, beside surrogates with these slopes."""
    return 2 * special.stdtr(n_left, -np.abs(effect - loadings @ slopes) / np.sqrt(1 + slopes @ slopes))


def _faint_slopes(effect: np.ndarray, loadings: np.ndarray, leading: np.ndarray, k: int, n_left: int) -> np.ndarray:
    """The slopes of the factors after the first `k`, or zeros if they do no harm.

    Real data has a long tail of factors, too faint to count, whose biases add up. A test counts them as noise already,
    so the full slopes would make it timid. They are taken only so far that the idle genes' p-values are uniform.
    """
    faint, rest = loadings[:, k:], effect - loadings @ leading
    slopes = _robust_slopes(faint, rest)
    if special.chdtrc(len(slopes), np.sum((faint @ slopes) ** 2) / _robust_sd(rest) ** 2) > _BEYOND_CHANCE:
        return np.zeros_like(slopes)
    for share in np.linspace(0, 1, _STEPS + 1):
        p_values = _p_values(effect, loadings, np.append(leading[:k], share * slopes), n_left)
        if np.sum(p_values[p_values > _LEVEL] - (1 + _LEVEL) / 2) >= 0:
            break
    return share * slopes


def recorded(detected: Result, found: Surrogates, study: Study) -> Result:
    """The result of detection, made that of the surrogates."""
    rank, primary = found.scores.shape[1], some(study.primary)
    methods = (
        f"We estimated {count(found.n_leading, 'surrogate variable')} from the principal components of the residuals "
        f"after regression on {', '.join(detected.params['covariates'])}, and their association with {primary} by a "
        f"robust regression over {found.n_used:,} variables (Wang et al. 2017)."
    )
    if n_faint := rank - found.n_leading:
        methods += f" We added {n_faint} for the combined bias of the fainter components."
    record = {"primary": np.array(study.primary, object), "n_detected": detected.rank, "n_leading": found.n_leading}
    record |= {"shared": found.shared, "overlap": float(found.overlap), "responding": float(found.responding)}
    record["n_used"] = found.n_used
    params = detected.params | {"surrogates": record, "methods": f"{detected.params['methods']} {methods}"}
    # The surrogates allow for dependent noise, need no component to have been detected, and have no other aim.
    kept = [each for each in detected.notices if each.kind not in ("dependent_noise", "rank_zero", "other_aim")]
    return with_notices(replace(detected, rank=rank, params=params), [*_alerts(found, study), *kept])


def _alerts(found: Surrogates, study: Study) -> list[Notice]:
    notices, primary = [], some(study.primary)
    if found.is_raw:
        text = (
            "The values look like counts or intensities, on which hidden factors act by multiplying. Take logs first, "
            "with bcv.pp.recipe_counts or bcv.pp.recipe_microarray."
        )
        notices.append(alert("raw_counts", text))
    if found.overlap > _MOST_SHARED:
        text = (
            f"The hidden factors explain {found.overlap:.0%} of {primary}, so the two can hardly be told apart. An "
            "adjusted test will miss most effects, and an unadjusted one will mistake the factors for effects. Look "
            "for a batch that holds only one group. It takes samples that break the tie."
        )
        notices.append(alert("confounded", text))
    if found.responding > _MOST_RESPONDING:
        text = (
            f"About {found.responding:.0%} or more of the variables differ with {primary}, and the method assumes "
            "that most do not. The surrogates may have taken up real effects. A batch that coincides with the groups "
            "looks the same. Check that the samples are normalised, and use all of the genes."
        )
        if 0 < found.n_leading < found.scores.shape[1]:
            text += f" To adjust for the clear factors alone, pass {use(n=found.n_leading)}."
        notices.append(alert("confounded", text))
    return notices
