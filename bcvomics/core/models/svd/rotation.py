"""The random rotation O_L X O_R' of section 4, with no matrix as large as the longer side squared."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.linalg import solve_triangular

from ...holdouts import Holdout, Split
from ...linalg.effects import Centred, Operator

_PROBES = 64


def spread(singular_values: np.ndarray, length: int, rng: np.random.Generator, *, centred: bool) -> np.ndarray:
    """diag(s) O, for uniformly random orthonormal rows O of the given length, which sum to zero if `centred`."""
    gaussian = rng.standard_normal((length, len(singular_values)))
    frame, triangle = np.linalg.qr(gaussian - gaussian.mean(axis=0) if centred else gaussian)
    return (frame * (np.sign(np.diag(triangle)) * singular_values)).T


def _gaussian_stand_in(n_rows: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """At most `width` rows whose Gram matrix is Wishart(n_rows, I), by Bartlett's decomposition."""
    if n_rows <= width:
        return rng.standard_normal((n_rows, width))
    triangle = np.triu(rng.standard_normal((width, width)), 1)
    np.fill_diagonal(triangle, np.sqrt(rng.chisquare(n_rows - np.arange(width))))
    return triangle


def rotated_parts(short_side: np.ndarray, n_kept: int, n_held: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Stand-ins for the retained and the held-out rows of Q @ short_side, where Q has random orthonormal columns.

    Q is G R^-1 for a Gaussian G with G'G = R'R. The errors depend on each part only through its Gram matrix, so a
    Wishart factor can replace each part of G. That is exact in distribution, at a cost that ignores the long side.
    """
    parts = [_gaussian_stand_in(count, len(short_side), rng) for count in (n_kept, n_held)]
    stacked = np.vstack(parts)
    # A nearly square Gaussian matrix is too ill-conditioned to square.
    if n_kept + n_held >= 1.1 * len(short_side) + 10:
        triangle = np.linalg.cholesky(stacked.T @ stacked).T
    else:
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        triangle *= np.sign(np.diag(triangle))[:, None]
    unmixed = solve_triangular(triangle, short_side, check_finite=False)
    return [part @ unmixed for part in parts]


def rotated_holdout(
    short_side: np.ndarray, holdout: Holdout, rng: np.random.Generator, *, centred: bool, tall: bool
) -> tuple[Centred, Centred, Split]:
    """Retained rows, held-out rows and a column split that score as `holdout` does on the rotated matrix."""
    if tall:
        # The matrix was centred before it was rotated, which took one degree of freedom from its rows.
        n_kept = holdout.rows.n_kept - 1 if centred else holdout.rows.n_kept
        kept, held = rotated_parts(short_side, n_kept, holdout.rows.n_held, rng)
        return Centred.of(kept, None), Centred.of(held, None), holdout.columns
    parts = rotated_parts(short_side, holdout.columns.n_kept, holdout.columns.n_held, rng)
    matrix, rows = np.vstack(parts).T, holdout.rows
    retained = Centred.of(matrix[rows.kept], np.ones(rows.n_kept) if centred else None)
    columns = Split.of(matrix.shape[1], np.arange(len(parts[0])), held=False)
    return retained, Centred(matrix[rows.held], np.ones(rows.n_held), retained.mean), columns


@dataclass(frozen=True)
class _Mixer:
    """Some rows of an orthogonal matrix: a permutation, random signs, then a discrete cosine transform."""

    order: np.ndarray
    signs: np.ndarray
    chosen: np.ndarray

    @classmethod
    def draw(cls, length: int, rng: np.random.Generator) -> "_Mixer":
        return cls(rng.permutation(length), rng.choice((-1.0, 1.0), (length, 1)), np.arange(length))

    def mix(self, thin: np.ndarray) -> np.ndarray:
        return fft.dct(thin[self.order] * self.signs, axis=0, norm="ortho")[self.chosen]

    def unmix(self, thin: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(self.order), thin.shape[1]))
        padded[self.chosen] = thin
        padded[self.order] = fft.idct(padded, axis=0, norm="ortho") * self.signs
        return padded


@dataclass(frozen=True)
class Mixed:
    """A rotated matrix as an operator, for when both sides are too large for a full spectrum."""

    matrix: Operator
    left: _Mixer
    right: _Mixer

    @classmethod
    def of(cls, matrix: Operator, rng: np.random.Generator) -> "Mixed":
        """Rotate `matrix` on both sides."""
        return cls(matrix, *(_Mixer.draw(length, rng) for length in matrix.shape))

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return len(self.left.chosen), len(self.right.chosen)

    def dot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        return self.left.mix(self.matrix.dot(self.right.unmix(thin)))

    def tdot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        return self.right.mix(self.matrix.tdot(self.left.unmix(thin)))

    def rows(self, index: np.ndarray) -> "Mixed":
        """Y[index]."""
        return replace(self, left=replace(self.left, chosen=self.left.chosen[index]))

    def columns(self, index: np.ndarray) -> "Mixed":  # noqa: D102
        return replace(self, right=replace(self.right, chosen=self.right.chosen[index]))

    def squares(self) -> float:
        """The squared norm by Hutch++: exact on the leading subspace, sampled on the rest.

        It sets only the height of a curve. Differences between ranks, and so the choice, do not depend on it.
        """
        sketch, probes = np.random.default_rng(0).choice((-1.0, 1.0), (2, self.shape[1], _PROBES))
        leading = np.linalg.qr(self.dot(sketch))[0]
        images = self.dot(probes)
        return float(np.sum(self.tdot(leading) ** 2) + np.sum((images - leading @ (leading.T @ images)) ** 2) / _PROBES)
