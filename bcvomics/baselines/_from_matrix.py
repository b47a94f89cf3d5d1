"""Methods that need the matrix itself: parallel analysis, Eastment-Krzanowski, and the rules on correlations."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..core.aims.scales.correlations import Answers, among_all
from ..core.holdouts import random_parts
from ..core.job import Stream
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.matrix.readers import MemoryReader
from ..core.matrix.source import Source
from ..core.models.svd.whole import singular_values, whole_operator
from ..core.notices import use
from ..core.options import Options
from ..core.prepare.survey import Surveyed
from ..core.runtime.limits import require_memory
from ..core.runtime.workers import Workers
from ._spectral import Choice, Scree, leading, require_affordable, within_range

# Beating all of 19 shuffles is a test at the 5% level.
N_SHUFFLES = 19
_TIE = 1 + 1e-10

_EQUAL_ERRORS = 1e-12

_HORN_SHUFFLES, _HORN_QUANTILE = 100, 0.95
_FEWEST_COLUMNS = 3
_ROUNDING = 1e-8
_REMEDY = "Choose fewer variables with mask_var."
# The matrix, its shuffle, and the shuffle with its gaps filled.
_COPIES = 3


def shuffled(block: Block, rng: np.random.Generator, *, flip_signs: bool) -> Block:
    """A copy with each column in a random order of its own, and if asked with random signs."""
    if blocks.is_sparse(block):
        result = block.tocsc(copy=True)
        rows = [rng.choice(block.shape[0], count, replace=False) for count in np.diff(result.indptr)]
        result = sparse.csc_array((result.data, np.concatenate(rows), result.indptr), shape=block.shape).tocsr()
        values = result.data
    else:
        result = values = rng.permuted(block, axis=0)
    if flip_signs:
        values *= rng.choice(np.array([-1, 1], np.int8), values.shape)
    return result


def parallel_analysis(scree: Scree) -> Choice:
    """The leading components that are larger than the same component of every shuffle."""
    source, centred, options = scree.source, scree.centred, scree.options
    (m, n), side = source.shape, min(source.shape)
    # Whitened rows have their means along a direction that a shuffle would break up, so they are centred first.
    centre_first = centred and np.ptp(source.transform.mean_direction(slice(0, m))) > 0
    size = 8.0 * m * n if centre_first else m * source.bytes_per_row()
    what, remedy = f"Parallel analysis of a {m:,} x {n:,} matrix", "Use fewer variables or a subset of the rows."
    require_affordable(N_SHUFFLES * (4.0 * side**3 + size / 8 * (side + 200)), what, remedy)
    per_thread = 3 * size + 24.0 * side**2
    workers = options.workers.within(require_memory(2 * size + per_thread, what, remedy), per_thread)
    matrix = whole_operator(source, workers, centred=centred)
    block = matrix.toarray() if centre_first else matrix.block

    def null_spectrum(position: int) -> np.ndarray:
        # Shuffling keeps the column means, which are signal to an uncentred model. Random signs remove them.
        null = shuffled(block, options.settings.rng(Stream.FIT, position), flip_signs=not centred)
        return singular_values(Source(MemoryReader(blocks.as_block(null))), Workers(), centred=centred)

    bound = np.max(list(workers.map(null_spectrum, range(N_SHUFFLES), "Shuffling")), axis=0)
    return Choice(leading(scree.values > _TIE * bound[: len(scree.values)]))


def random_groups(shape: tuple[int, int], folds: tuple[int, int], rng: np.random.Generator) -> list[list[np.ndarray]]:
    """The row groups and the column groups."""
    return [random_parts(length, count, rng) for length, count in zip(shape, folds, strict=True)]


def _factor_without(deleted_side: np.ndarray, s: np.ndarray, other: np.ndarray, top: int, at: np.ndarray) -> np.ndarray:
    """The other side's singular vectors, times the roots of their values, once the lines `at` are deleted.

    In the whole matrix's singular basis the deletion is a downdate of diag(s^2), whose side is the shorter one.
    """
    lost = deleted_side[at] * s
    squares, turn = np.linalg.eigh(np.diag(s**2) - lost.T @ lost)
    return other @ (turn[:, ::-1][:, :top] * np.maximum(squares[::-1][:top], 0) ** 0.25)


def held_out_error(
    X: np.ndarray, row_groups: list[np.ndarray], column_groups: list[np.ndarray], top: int, workers: Workers
) -> np.ndarray:
    """The squared error per entry at ranks 0 to `top`, over every pair of a row group and a column group."""
    u, s, vt = np.linalg.svd(X, full_matrices=False)
    v, group_of = vt.T, np.empty(X.shape[1], np.intp)
    lefts = np.empty((len(column_groups), len(X), top))
    for group, left in enumerate(
        workers.map(partial(_factor_without, v, s, u, top), column_groups, "Deleting columns")
    ):
        lefts[group], group_of[column_groups[group]] = left, group

    def errors(rows: np.ndarray) -> list[float]:
        right, residual = _factor_without(u, s, v, top, rows), X[rows]
        found = [float(np.sum(residual**2))]
        for k in range(top):
            left = lefts[:, rows, k]
            # Over a block, the sum of the product with the whole SVD's term splits into a row and a column factor.
            agreement = (left @ u[rows, k]) * np.bincount(group_of, right[:, k] * v[:, k])
            residual -= left[group_of].T * (np.where(agreement < 0, -1, 1)[group_of] * right[:, k])
            found.append(float(np.sum(residual**2)))
        return found

    return np.sum(list(workers.map(errors, row_groups, "Deleting rows")), axis=0) / X.size


def eastment_krzanowski(scree: Scree) -> Choice:
    """The minimum of the error, deleting one row and one column at a time unless `folds` is a pair."""
    (m, n), side, options = scree.source.shape, min(scree.source.shape), scree.options
    folds = (m, n) if isinstance(options.folds, str) else options.folds
    if folds[0] > m or folds[1] > n:
        return Choice(None, f"folds={folds} asks for more groups than the {m:,} x {n:,} matrix has rows or columns.")
    top = min(scree.top, scree.n_nonzero, m * (folds[0] - 1) // folds[0], n * (folds[1] - 1) // folds[1])
    what = f"Eastment-Krzanowski on a {m:,} x {n:,} matrix in {folds[0]:,} x {folds[1]:,} folds"
    remedy = "Delete groups of rows and columns, as with folds=(10, 10), or use a subset of the matrix."
    require_affordable(10.0 * sum(folds) * side**3 + (10.0 * side + 2.0 * top * side + 50 * top) * m * n, what, remedy)
    per_thread = 40.0 * side**2 + 32.0 * m * n / folds[0]
    spare = require_memory(32.0 * m * n + 8.0 * folds[1] * m * top + per_thread, what, remedy)
    workers = options.workers.within(spare, per_thread)

    X = whole_operator(scree.source, workers, centred=scree.centred).toarray()
    row_groups, column_groups = random_groups((m, n), folds, options.settings.rng(Stream.HOLDOUTS))
    error = held_out_error(X, row_groups, column_groups, top, workers)
    rank = int(np.argmax(error <= error.min() + _EQUAL_ERRORS * error[0]))
    return scree.exact() if rank == scree.n_nonzero else within_range(rank, top)


@dataclass(frozen=True)
class Correlations:
    """A correlation matrix with its eigenpairs, descending. Each pair of columns uses the rows that have both."""

    answers: Answers
    matrix: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    n_rows: float
    options: Options

    @classmethod
    def of(cls, data: Surveyed, options: Options) -> "Correlations":
        """Correlate the matrix, or give the reason why not."""
        if options.model_name not in ("pca", "svd"):
            other = use(model=options.model_name)
            raise ValueError(f'Counts factors of correlations, not of {other}. Use model="pca".')
        if options.whiten:
            raise ValueError("Correlations have a scaling of their own. Leave out `whiten`.")
        varies = ~data.found.constant
        if (n_columns := int(varies.sum())) < _FEWEST_COLUMNS:
            raise ValueError(f"Needs at least {_FEWEST_COLUMNS} variables that vary, and there are {n_columns}.")
        require_affordable(10.0 * n_columns**3, f"The correlations of {n_columns:,} variables", _REMEDY)
        answers, chosen = Answers.of(data, options.workers), np.ix_(varies, varies)
        found = among_all(answers, options.workers)
        values, vectors = np.linalg.eigh(found.pearson[chosen])
        n_rows = 1 + float(found.degrees[chosen][np.triu_indices(n_columns, 1)].mean())
        return cls(answers, found.pearson[chosen], values[::-1], vectors[:, ::-1], n_rows, options)

    def choice(self, rank: int) -> Choice:
        """A method's answer as a row of the table."""
        note = "There are missing values, so each correlation uses the rows that have both."
        return Choice(rank, note if self.answers.has_gaps else "")


def horn(correlations: Correlations) -> Choice:
    """Horn's (1965) parallel analysis: the leading eigenvalues above the 95th percentile of shuffled columns'."""
    answers, n, options = correlations.answers, len(correlations.values), correlations.options
    m = answers.source.shape[0]
    what, remedy = f"Parallel analysis of a {m:,} x {n:,} matrix", "Use fewer variables or a subset of the rows."
    require_affordable(_HORN_SHUFFLES * (4.0 * n**3 + m * n * (n + 200.0)), what, remedy)
    per_thread = _COPIES * np.dtype(np.float64).itemsize * m * answers.source.shape[1]
    workers = options.workers.within(require_memory(2 * per_thread, what, remedy), per_thread)
    deviations, answered = (
        each[:, answers.varies] for each in answers.deviations(answers.source.whole(workers), np.arange(m))
    )
    standardised = deviations / np.sqrt(np.sum(deviations**2, axis=0) / answered.sum(axis=0))
    pairs = np.maximum(blocks.gram(answered.astype(np.float64)), 1)

    def null_spectrum(position: int) -> np.ndarray:
        rng = options.settings.rng(Stream.FIT, position)
        # The gaps stay in their places, so that each pair keeps its number of rows.
        shuffled = np.zeros(standardised.shape, order="F")
        for item, rows in enumerate(answered.T):
            shuffled[rows, item] = rng.permutation(standardised[rows, item])
        return np.linalg.eigvalsh(blocks.gram(shuffled) / pairs)[::-1]

    bound = np.quantile(list(workers.map(null_spectrum, range(_HORN_SHUFFLES), "Shuffling")), _HORN_QUANTILE, axis=0)
    return correlations.choice(leading(correlations.values > bound + _ROUNDING))


def empirical_kaiser(correlations: Correlations) -> Choice:
    """Braeken and van Assen's (2017) criterion: each eigenvalue against the noise in the variance that is left."""
    values, n = correlations.values, len(correlations.values)
    left = (n - (np.cumsum(values) - values)) / (n - np.arange(n))
    reference = np.maximum(left * (1 + np.sqrt(n / correlations.n_rows)) ** 2, 1)
    return correlations.choice(leading(values > reference))


def velicer_map(correlations: Correlations) -> Choice:
    """Velicer's (1976) minimum average partial: the components whose removal leaves the least squared correlation."""
    left, totals = correlations.matrix.copy(), []
    for value, vector in zip(correlations.values[:-1], correlations.vectors.T, strict=False):
        if (variances := left.diagonal()).min() < _ROUNDING:
            break
        totals.append((1 / variances) @ left**2 @ (1 / variances))
        left -= value * np.outer(vector, vector)
    if not totals:
        return Choice(None, "Some variables have too few values to be correlated. Leave them out.")
    return correlations.choice(int(np.argmin(totals)))
