"""What scoring in two steps takes in time and memory."""

from dataclasses import replace

from ..jobs.job import Job
from ..matrix.blocks import FLOAT
from ..matrix.readers import BLOCK_BYTES
from ..runtime.limits import require_memory, require_time
from ..runtime.workers import Workers

# In memory, so many hold-outs are fitted and scored before the next, which bounds the factors that wait.
BATCH = 32
# For refusals only: the iterations of a typical fit, and how many arrays the size of both factors it holds.
_ITERATIONS, _FACTOR_COPIES = 50, 8
# The retained rows, their two parts and the transposes; and a set of rows beside its parts or pieces.
_RETAINED_COPIES, _SPLIT_COPIES = 4, 2
# On fewer values each step is so short that threads only wait for one another's turn at the interpreter.
_FEWEST_FOR_THREADS = 2e4


def vet(job: Job, top: int) -> Workers:
    """Refuse a job that is too large; see `Model.vet`."""
    source, (m, n) = job.source, job.source.shape
    row_bytes, most_kept = source.bytes_per_row(), max(holdout.rows.n_kept for holdout in job.holdouts)
    retained_values, factor_values = most_kept * row_bytes / FLOAT, (most_kept + n) * top
    # An iteration multiplies the data, and the Gram matrix, by each of the two factors.
    per_fit = _ITERATIONS * top * (2 * retained_values + 4 * factor_values)
    faster = 'Use folds="auto", or lower max_rank.'
    require_time(top * per_fit * len(job.holdouts), job.describe(), faster)

    factors_of_all_ranks = FLOAT * n * top * (top + 1) / 2
    fitting = FLOAT * (_RETAINED_COPIES * retained_values + _FACTOR_COPIES * factor_values) + factors_of_all_ranks
    scoring = _SPLIT_COPIES * m * row_bytes
    if source.in_memory:
        shared = factors_of_all_ranks * min(BATCH, len(job.holdouts))
    else:
        collected = _SPLIT_COPIES * row_bytes * sum(split.n_kept for split in job.row_splits())
        shared, scoring = collected + factors_of_all_ranks * len(job.holdouts), min(BLOCK_BYTES, scoring)
    smaller = 'Use folds="auto", which trains on a small block, or choose fewer variables with '
    remedy = f"{smaller}mask_var."
    spare = require_memory(shared + fitting + scoring, job.describe(), remedy, free=source.reader.free_memory())
    if m * n < _FEWEST_FOR_THREADS:
        return replace(job.workers, n_jobs=1)
    return job.workers.within(spare, fitting + scoring)
