"""Parallel analysis: the spectrum against those of the same columns, each shuffled on its own."""

import numpy as np
from scipy import sparse

from ..core.jobs.job import Stream
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.matrix.readers import MemoryReader
from ..core.matrix.source import Source
from ..core.models.svd.whole import singular_values, whole_operator
from ..core.plan.options import Options
from ..core.runtime.limits import require_memory
from ..core.runtime.workers import Workers
from ._scree import Choice, Scree, leading, require_affordable

# Beating all of 19 shuffles is a test at the 5% level.
N_SHUFFLES = 19
_TIE = 1 + 1e-10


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


def parallel_analysis(source: Source, scree: Scree, options: Options) -> Choice:
    """The leading components that are larger than the same component of every shuffle."""
    (m, n), side, centred = source.shape, min(source.shape), scree.centred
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
    return scree.capped(leading(scree.values > _TIE * bound[: len(scree.values)]))
