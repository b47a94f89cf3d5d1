"""The rules of psychometrics, on Pearson's correlations between the columns that vary."""

from dataclasses import dataclass

import numpy as np

from ..core.jobs.job import Stream
from ..core.matrix import blocks
from ..core.models.scales.answers import Answers
from ..core.models.scales.correlations import among_all
from ..core.notices import use
from ..core.plan.options import Options
from ..core.prepare.surveyed import Surveyed
from ..core.runtime.limits import require_memory
from ._scree import Choice, Scree, leading, require_affordable

N_SHUFFLES, QUANTILE = 100, 0.95
_FEWEST_COLUMNS = 3
_ROUNDING = 1e-8
_REMEDY = "Choose fewer variables with mask_var."
# The matrix, its shuffle, and the shuffle with its gaps filled.
_COPIES = 3


@dataclass(frozen=True)
class Correlated:
    """A correlation matrix with its eigenpairs, descending. Each pair of columns uses the rows that have both."""

    answers: Answers
    matrix: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    n_rows: float
    max_rank: int | None

    @classmethod
    def of(cls, data: Surveyed, options: Options) -> "Correlated":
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
        return cls(answers, found.pearson[chosen], values[::-1], vectors[:, ::-1], n_rows, options.max_rank)

    def choice(self, rank: int) -> Choice:
        """A method's answer as a row of the table."""
        note = "There are missing values, so each correlation uses the rows that have both."
        scree = Scree(self.values, self.answers.source.shape, True, self.max_rank)
        return scree.capped(rank, note if self.answers.has_gaps else "")


def horn(correlated: Correlated, options: Options) -> Choice:
    """Horn's (1965) parallel analysis: the leading eigenvalues above the 95th percentile of shuffled columns'."""
    answers, n = correlated.answers, len(correlated.values)
    m = answers.source.shape[0]
    what, remedy = f"Parallel analysis of a {m:,} x {n:,} matrix", "Use fewer variables or a subset of the rows."
    require_affordable(N_SHUFFLES * (4.0 * n**3 + m * n * (n + 200.0)), what, remedy)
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

    bound = np.quantile(list(workers.map(null_spectrum, range(N_SHUFFLES), "Shuffling")), QUANTILE, axis=0)
    return correlated.choice(leading(correlated.values > bound + _ROUNDING))


def empirical_kaiser(correlated: Correlated, options: Options) -> Choice:
    """Braeken and van Assen's (2017) criterion: each eigenvalue against the noise in the variance that is left."""
    values, n = correlated.values, len(correlated.values)
    left = (n - (np.cumsum(values) - values)) / (n - np.arange(n))
    reference = np.maximum(left * (1 + np.sqrt(n / correlated.n_rows)) ** 2, 1)
    return correlated.choice(leading(values > reference))


def velicer_map(correlated: Correlated, options: Options) -> Choice:
    """Velicer's (1976) minimum average partial: the components whose removal leaves the least squared correlation."""
    left, totals = correlated.matrix.copy(), []
    for value, vector in zip(correlated.values[:-1], correlated.vectors.T, strict=False):
        if (variances := left.diagonal()).min() < _ROUNDING:
            break
        totals.append((1 / variances) @ left**2 @ (1 / variances))
        left -= value * np.outer(vector, vector)
    if not totals:
        return Choice(None, "Some variables have too few values to be correlated. Leave them out.")
    return correlated.choice(int(np.argmin(totals)))
