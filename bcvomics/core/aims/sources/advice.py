"""What to know about the values in which sources are counted, and about the count."""

from collections.abc import Iterator

import numpy as np

from ...advice.values.logs import logged_alert
from ...answer.rules import near_the_edge
from ...notices import Notice, alert, count, named, remark
from ...plan.options import Options
from ...prepare.survey import Labels, Surveyed
from ...result import Result

# The last source should be this many times as strong as the next component.
_CLEAR_FALL = 1.2


def about_the_values(data: Surveyed, labels: Labels) -> Iterator[Notice]:
    """Logs, values below zero, and gaps."""
    if logged := logged_alert(data, labels):
        yield logged
    elif data.found.low.min() < 0:
        text = f"There are values below zero, down to {data.found.low.min():.3g}. They are kept, as noise around zero."
        yield remark("negative_values", text)
    if data.has_missing:
        yield remark("missing_values", f"{data.about_gaps(labels)}They are not scored, and not taken for zeros.")


def about_the_count(result: Result, limit: int, n_rows: int, data: Surveyed, options: Options) -> Iterator[Notice]:
    """A count that is not clear, or is of a sample."""
    rank, ranks, strengths = result.rank, result.ranks, result.params["strengths"]
    is_unclear = rank > 1 and strengths[rank - 2] < _CLEAR_FALL * strengths[rank - 1]
    is_last = rank == ranks[-1] or (is_unclear and near_the_edge(ranks, result.params["n_real"]))
    if is_last and ranks[-1] < limit and np.sum(ranks > 0) > 1:
        yield alert(
            "end_of_range",
            f"Component {result.params['n_real']} still stands above the noise, and the largest rank tried is "
            f"{ranks[-1]}, so there may be more sources. Raise "
            f"{named('max_rank' if options.ranks is None else 'ranks')} (the limit is {limit}).",
        )
    elif rank == limit:
        yield alert("few_rows", f"So small a matrix can show only {count(limit, 'source')}. There may be more.")
    elif is_unclear:
        yield remark("no_clear_fall", "The components fade gradually, so this count is a guide. Look at others too.")
    if n_rows < data.source.shape[0] - data.found.n_empty_rows:
        yield remark("sampled", f"The sources were counted in {n_rows:,} rows drawn at random.")
