"""Tell when NMF's predictive rank is a matter of chance."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..answer.rules import Choices
from ..linalg.matching import matched, unit_rows
from ..notices import Notice, alert
from ..plan.options import Options
from ..plan.refusals import instead

# A component recurs if it correlates so well with its match in another hold-out, and this share of them should.
_RECURS, _FEWEST_RECURRING = 0.8, 0.7
# A lower rank does as well if it lacks so little of the whole gain, and is within so many standard errors.
_OF_THE_GAIN, _STANDARD_ERRORS = 0.01, 2
# Ranks that are this close, or within a fifth, are one answer.
_CLOSE = 2
# KL weighs a row by its total. In simulated catalogues, so many times the median moves the rank in a third of runs.
_HEAVY = 20


def unsettled_alerts(rank: int, causes: Sequence[str], options: Options) -> Iterator[Notice]:
    """The alert, if there are any causes."""
    if causes:
        yield alert(
            "not_settled",
            f"Rank {rank} is not settled: {', and '.join(causes)}. Another seed may give another rank. To count "
            f"tissues, signatures or gene programs, use {instead(options, aim='sources')}; to count topics, "
            f"{instead(options, aim='themes')}.",
        )


def causes_in_the_rows(totals: np.ndarray, options: Options) -> Iterator[str]:
    """Rows such as hypermutated tumours, whose fall into one hold-out or another decides the curve."""
    is_weighed = options.settings.loss == "kl" and not options.whiten and totals.any()
    if is_weighed and (times := totals.max() / np.median(totals[totals > 0])) > _HEAVY:
        yield f"one row has {times:,.0f} times the median total, and weighs that much more"


def causes_in_the_fits(
    rank: int, ranks: np.ndarray, choices: Choices, sketches: Sequence[np.ndarray], options: Options
) -> Iterator[str]:
    """`sketches` has some hold-outs' loadings at that rank."""
    # Under counting noise KL's minimum is at the chosen rank, or next to it.
    if options.settings.loss == "kl" and (least := choices.by_rule["min"]) - rank > max(_CLOSE, rank / 5):
        yield f"the error is least at {least}"
    if rank <= _CLOSE + 1:
        return
    excess = choices.error - choices.error.min()
    as_good = excess <= np.minimum(_OF_THE_GAIN * excess[ranks > 0][0], _STANDARD_ERRORS * choices.se) + 1e-300
    if rank - (lowest := int(ranks[as_good.argmax()])) > max(_CLOSE, rank / 5):
        yield f"the curve is flat from {lowest} on"
    if len(sketches) > 1 and (share := _share_recurring(sketches)) < _FEWEST_RECURRING:
        yield f"only about {round(share * rank)} of its components come out alike in different hold-outs"


def _share_recurring(sketches: Sequence[np.ndarray]) -> float:
    centred = [unit_rows(each - each.mean(axis=1, keepdims=True)) for each in sketches]
    pairs = zip(centred, [*centred[1:], centred[0]], strict=True)
    return float(np.mean([np.sum(one * matched(one, other), axis=1) > _RECURS for one, other in pairs]))
