"""What this aim refuses, and what to know about its answer."""

from collections.abc import Iterator

import numpy as np

from ...matrix import blocks
from ...models.scales.correlations import Correlations
from ...models.topics.weighting import Weighting
from ...notices import Notice, alert, count, named, remark
from ...plan.groups import most_folds
from ...plan.options import Options
from ...prepare.survey import Labels, Surveyed
from .curve import Trial

# With fewer rows, half of them show little more than chance.
_FEW_ROWS = 50
# Documents with so few terms explain a lack of topics, or make any count doubtful.
_FEW_TERMS, _TOO_FEW_TERMS = 5, 2
_CORPUS_TERMS, _CORPUS_DENSITY = 300, 0.1


def _gaps(data: Surveyed, labels: Labels) -> str:
    missing = data.found.missing
    return f"The matrix has {count(int(missing.sum()), 'missing value')}, in {labels.columns(missing > 0)}."


def about_counts(data: Surveyed, labels: Labels) -> Iterator[Notice]:
    """How a corpus that is not plain counts was taken."""
    if data.has_missing:
        yield alert("missing_values", f"{_gaps(data, labels)} Each is taken as a count of zero.")
    if Weighting.of(data).idf is None:
        yield remark("already_weighted", "The rows have unit length, as after tf-idf, so they were not weighted again.")
    elif not data.found.whole_numbers:
        yield remark("not_counts", "Not all values are whole numbers. They were weighted as if they were counts.")


def about_answers(data: Surveyed, correlations: Correlations, labels: Labels) -> Iterator[Notice]:
    """Whether these are answers at all, and how gaps were handled."""
    found, (m, n) = data.found, data.source.shape
    is_sparse_counts = found.are_counts and found.nonzero.sum() < _CORPUS_DENSITY * m * n
    if is_sparse_counts and n >= _CORPUS_TERMS and not data.has_missing:
        yield alert(
            "looks_like_a_corpus",
            f"These are sparse counts of {n:,} variables, more like a corpus than a questionnaire, but they were "
            'grouped into scales. For topics, pass model="nmf".',
        )
    if data.has_missing:
        yield remark("missing_values", f"{_gaps(data, labels)} Each correlation uses the rows that have both values.")
    if correlations.n_unseen_pairs:
        yield alert(
            "unseen_pairs",
            f"Too few rows have both values for {count(correlations.n_unseen_pairs, 'pair')} of variables. Each is "
            "given the correlation that a single factor predicts, so scales that only they would tell apart may merge.",
        )


def about_the_count(rank: int, ranks: np.ndarray, trial: Trial, data: Surveyed, options: Options) -> Iterator[Notice]:
    """No theme, or a peak at the end of a range that could be longer."""
    n_rows, groups = data.source.shape[0], data.source.groups
    n_terms = np.median(blocks.n_nonzero(data.sample.block, axis=1))
    if options.model_name == "nmf" and n_terms <= (_FEW_TERMS if rank < 2 else _TOO_FEW_TERMS):
        yield alert(
            "short_documents",
            f"The documents are too short to show topics: half of them have at most {count(int(n_terms), 'term')}, "
            "and a topic shows only in words that occur together. Join those of one author, day or thread into longer "
            "ones, or gather many more.",
        )
    elif rank == 0 and len(ranks) > 1:
        n_units, unit = most_folds(n_rows, groups), "row" if groups is None else "group"
        yield alert(
            "rank_zero",
            f"There are no themes: what goes together in one half of the {unit}s does not in the other. "
            + (
                f"{count(n_units, unit)} may be too few to tell." if n_units < _FEW_ROWS else "Check the preprocessing."
            ),
        )
    elif len(ranks) > 1 and rank == ranks[-1] < trial.limit:
        option = named("max_rank" if options.ranks is None else "ranks")
        yield alert(
            "end_of_range",
            f"The score is highest at {rank}, the largest rank tried, so there may be more themes. Raise {option} "
            f"(the limit is {trial.limit}).",
        )
    if options.max_rank is not None and options.max_rank > trial.limit:
        yield remark("range_cut", f"The range ends at {trial.limit}: this matrix has no room for more themes.")
