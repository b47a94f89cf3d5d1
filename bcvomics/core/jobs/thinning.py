"""Score balanced hold-outs of a long matrix on a part of its long side.

They retain only a few hundred of its rows or columns. Where each of the others costs a regression at every rank, a
random few thousand of them give the same curve.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.readers import MemoryReader
from ..matrix.source import Source
from .holdouts import Holdout, Split
from .job import Job, Stream

_FEWEST_SCORED = 1000
# A sample makes the curve a little less steady, so a side that is quick to score is kept whole.
_QUICK_LENGTH = 5000


def _columns_of(used: np.ndarray, start: int, block: Block) -> list[Block]:
    return [blocks.columns(block, used)]


def thinned(job: Job) -> Job:
    """The job on what any hold-out retains and some more at random, if that is under half of a long side."""
    axis = int(job.source.shape[1] > job.source.shape[0])
    length, splits = job.source.shape[axis], [(each.rows, each.columns)[axis] for each in job.holdouts]
    used = np.unique(np.concatenate([split.kept for split in splits]))
    retained = max(split.n_kept for split in splits)
    size = max(len(used), retained + max(retained, _FEWEST_SCORED))
    if length <= max(2 * size, _QUICK_LENGTH):
        return job
    others = job.settings.rng(Stream.SAMPLE, 1).permutation(np.delete(np.arange(length), used))
    used = np.union1d(used, others[: size - len(used)])
    if axis:
        block = blocks.stack(job.source.reduce(partial(_columns_of, used), job.workers, "Reading"))
    else:
        (block,) = job.source.gather([used], job.workers)
    within = (Split.of(size, np.searchsorted(used, split.kept), held=False) for split in splits)
    holdouts = [
        Holdout(each.rows, split) if axis else Holdout(split, each.columns)
        for each, split in zip(job.holdouts, within, strict=True)
    ]
    return replace(job, source=Source(MemoryReader(block)), holdouts=holdouts)
