"""How many topics a corpus has."""

from collections.abc import Iterator

import numpy as np

from ...jobs.job import Stream
from ...matrix import blocks
from ...matrix.blocks import Block, Sparse
from ...models.fit import membership, strongest
from ...models.topics.path import rough_weights, topic_fits
from ...models.topics.weighting import Weighting, weighted_sample
from ...plan.options import Options
from ...prepare.surveyed import Surveyed
from ...runtime.limits import require_memory
from ...wording import named, say
from .curve import PATH_BYTES, Standard, Trial
from .score import Step, information, inside_and_chance

# Twice as many topics must separate the words 12% better.
STANDARD = Standard(parsimony=1 / 6, least_evidence=3.0, least_score=0.01, first_max_rank=16, has_flat_top=True)
_N_REPEATS = 4
_MOST_RETAINED, _MOST_HELD, _MOST_TERMS = 10_000, 5_000, 20_000
# A hold-out keeps its retained documents, their transpose, and the held-out ones.
_PATH_COPIES = 3


def trial(data: Surveyed, options: Options) -> Trial:
    """Random halves of the documents, each fitted in turn and scored on the other."""
    settings, n_repeats = options.settings, options.n_repeats or _N_REPEATS
    weights = weighted_sample(data, Weighting.of(data), settings, options.workers)
    weights = blocks.columns(weights, _shared_terms(weights))
    (n_documents, n_terms), rng = weights.shape, settings.rng(Stream.HOLDOUTS)
    require_memory(
        2
        * n_repeats
        * (
            _PATH_COPIES * blocks.ENTRY * blocks.n_stored(weights) * min(_MOST_RETAINED / n_documents, 1 / 2)
            + PATH_BYTES
        ),
        f"Scoring {2 * n_repeats:,} hold-outs of {n_documents:,} documents",
        say("Lower ", named("n_repeats"), "."),
    )
    paths: list[Iterator[Step]] = []
    for _ in range(n_repeats):
        halves = np.array_split(rng.permutation(n_documents), 2)
        for kept, held in (halves, halves[::-1]):
            fitting = settings.rng(Stream.FIT, len(paths))
            paths.append(_path(weights, kept[:_MOST_RETAINED], held[:_MOST_HELD], fitting))
    limit = max(1, min(n_documents // 2, n_terms // 2))
    return Trial(paths, limit, STANDARD, "halves", n_repeats, options.workers)


def _shared_terms(weights: Sparse) -> np.ndarray:
    """The commonest terms. One that is in a single document cannot be both fitted and held out."""
    n_documents = np.bincount(weights.indices[weights.data > 0], minlength=weights.shape[1])
    wanted = np.clip(np.sum(n_documents > 1), 2, _MOST_TERMS)
    return np.sort(np.argsort(-n_documents, kind="stable")[:wanted])


def _path(weights: Block, kept: np.ndarray, held: np.ndarray, rng: np.random.Generator) -> Iterator[Step]:
    """Half of the terms give a held-out document its topic, and the other half show whether its words agree."""
    retained = weights[kept]
    sides = [np.sort(side) for side in np.array_split(rng.permutation(weights.shape[1]), 2)]
    parts = [blocks.columns(weights[held], side) for side in sides]
    squares = sum(map(blocks.sum_of_squares, parts))
    for fit in topic_fits(retained, rng):
        # A topic that leads in no document holds words that are common to all, and is no group of its own.
        leads = membership(strongest(fit.w.T), len(fit.h)).any(axis=0)
        terms = membership(strongest(fit.h.T * leads), len(fit.h))
        one_way, other_way = (
            _links(rough_weights(parts[seen], fit.h[:, sides[seen]]), parts[unseen], terms[sides[unseen]])
            for seen, unseen in ((0, 1), (1, 0))
        )
        links = one_way + other_way
        yield Step(information(links), information(_links(fit.w, retained, terms)), _z(links, squares), fit.converged)


def _links(w: np.ndarray, block: Block, terms: np.ndarray) -> np.ndarray:
    """The weight that the documents of each topic put on the terms of each topic."""
    return membership(strongest(w.T), len(w)).T @ blocks.dot(block, terms)


def _z(links: np.ndarray, squares: float) -> float:
    """The weight inside topics against chance, if each entry fell inside by a coin toss of its own."""
    inside, chance = inside_and_chance(links)
    variance = chance * (1 - chance) * squares
    return (inside - chance) * links.sum() / np.sqrt(variance) if variance > 0 else 0.0
