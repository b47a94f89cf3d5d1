"""Tell when NMF's predictive rank is a matter of chance."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..answer.rules import Choices
from ..linalg.matching import matched, unit_rows
from ..notices import Notice, alert
from ..plan.options import Options
from ..plan.refusals import instead
from ..wording import say

# A component recurs if it correlates so well with its match in another hold-out, and this share of them should.
_RECURS, _FEWEST_RECURRING = 0.8, 0.7
# A lower rank does as well if it lacks so little of the whole gain, and is within so many standard errors.
_OF_THE_GAIN, _STANDARD_ERRORS = 0.01, 2
# Ranks that are this close, or within a fifth, are one answer.
_CLOSE = 2


def unsettled_alerts(
    rank: int, ranks: np.ndarray, choices: Choices, sketches: Sequence[np.ndarray], options: Options
) -> Iterator[Notice]:
    """`sketches` has some hold-outs' loadings at that rank."""
    if rank <= _CLOSE + 1:
        return
    excess = choices.error - choices.error.min()
    as_good = excess <= np.minimum(_OF_THE_GAIN * excess[ranks > 0][0], _STANDARD_ERRORS * choices.se) + 1e-300
    causes, lowest = [], int(ranks[as_good.argmax()])
    if rank - lowest > max(_CLOSE, rank / 5):
        causes.append(f"the curve is flat from {lowest} on")
    if len(sketches) > 1 and (share := _share_recurring(sketches)) < _FEWEST_RECURRING:
        causes.append(f"only about {round(share * rank)} of its components come out alike in different hold-outs")
    if causes:
        yield alert(
            "not_settled",
            f"Rank {rank} is not settled: {', and '.join(causes)}. Another seed may give another rank. ",
            say("To count tissues, signatures or gene programs, use ", instead(options, aim="sources"), "; "),
            say("to count topics, ", instead(options, aim="themes"), "."),
        )


def _share_recurring(sketches: Sequence[np.ndarray]) -> float:
    centred = [unit_rows(each - each.mean(axis=1, keepdims=True)) for each in sketches]
    pairs = zip(centred, [*centred[1:], centred[0]], strict=True)
    return float(np.mean([np.sum(one * matched(one, other), axis=1) > _RECURS for one, other in pairs]))
