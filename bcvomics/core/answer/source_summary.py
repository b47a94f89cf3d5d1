"""The summary of a count of sources."""

import numpy as np

from ..notices import count
from . import fall
from .outcome import Outcome
from .summary import Summary, by_the_rule, data_row

# Another count is worth a look if its fall is this share of the largest.
_NEARLY = 0.75
_SMALL_SHARE = 0.01


def n_real(result: Outcome) -> int:
    """How many components stand above the noise. Release 0.3.0 took those that predict."""
    return result.params.get("n_real", by_the_rule(result))


def runners_up(result: Outcome) -> list[int]:
    """The other counts after which strength falls nearly as much."""
    counts, sizes = fall.ranked_counts(np.asarray(result.params["strengths"]), result.ranks, n_real(result))
    return sorted(counts[1:][sizes[1:] >= _NEARLY * sizes[0]].tolist())


def in_words(result: Outcome) -> str:
    """Such as '4 sources, or 6 with the minor ones'."""
    minor = f", or {result.levels[1]} with the minor ones" if len(result.levels) > 1 else ""
    return count(result.rank, "source") + minor


def about_small_sources(mean_shares: np.ndarray) -> list[str]:
    """A caution, if several sources are tiny."""
    if len(small := np.flatnonzero(mean_shares < _SMALL_SHARE)) < 2:
        return []
    return [
        f"Sources {', '.join(map(str, small))} each make up under {_SMALL_SHARE:.0%} of the whole. A few unusual cells "
        "or samples can take several sources, so see whether these are found in the same ones."
    ]


def summarise(result: Outcome) -> Summary:
    """The number, and how clearly the sources stand apart from the rest."""
    params, rank, real = result.params, result.rank, max(n_real(result), 1)
    rows = [
        data_row(params),
        ("hold-outs", f"{len(result.holdout_error):,} blocks of rows and columns, each predicted from the rest"),
        (
            "prediction",
            f"{real} of the {result.ranks[-1]} components tried are real; sources must also be strong",
        ),
    ]
    # A strength is a variance, and its root is easier to picture.
    moves = np.sqrt(params["strengths"])
    if rank > 1:
        last, after = moves[rank - 2 : rank]
        rows.append(("drop", f"after {rank} components, their strength falls from {last:.1%} to {after:.1%}"))
    elif real > 1:
        needed = np.sqrt(fall.LEAST_STRENGTH)
        rows.append(("drop", f"the second component's strength is {moves[0]:.1%}, and a source needs {needed:.1%}"))
    if others := runners_up(result):
        rows.append(("close", f"the drop is nearly as steep after {' or '.join(map(str, others))} sources"))
    return Summary(f"Rank {rank} (nmf, by sources): {in_words(result)}", rows)
