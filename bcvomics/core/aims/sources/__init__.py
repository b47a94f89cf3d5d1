"""The non-negative sources that are mixed in the rows: tissues, signatures, spectra or gene programs."""

import numpy as np

from ...notices import count
from ...result import Description, Result, by_the_rule
from ..base import Aim
from .counting import LEAST_STRENGTH, count_sources
from .fit import Sources


def n_real(result: Result) -> int:
    """How many components stand above the noise. Release 0.3.0 took those that predict."""
    return result.params.get("n_real", by_the_rule(result))


def describe(result: Result) -> Description:
    """The number, and how clearly the sources stand apart from the rest."""
    rank, real, strengths = result.rank, max(n_real(result), 1), np.asarray(result.params["strengths"])
    facts = {
        "hold-outs": f"{len(result.holdout_error):,} blocks of rows and columns, each predicted from the rest",
        "prediction": f"{real} of the {result.ranks[-1]} components tried are real; sources must also be strong",
    }
    # A strength is a variance, and its root is easier to picture.
    moves = np.sqrt(strengths)
    if rank > 1:
        last, after = moves[rank - 2 : rank]
        facts["drop"] = f"after {rank} components, their strength falls from {last:.1%} to {after:.1%}"
    elif real > 1:
        needed = np.sqrt(LEAST_STRENGTH)
        facts["drop"] = f"the second component's strength is {moves[0]:.1%}, and a source needs {needed:.1%}"
    found = count(rank, "source") + "".join(f", or {finer} with the minor ones" for finer in result.levels[1:])
    return Description(
        title="nmf, by sources",
        found=found,
        question="Sources that are mixed",
        answer=f"{'are mixtures of' if rank > 1 else 'show'} {count(rank, 'source')}",
        noun="source",
        caption="The strength of each component. The count ends at the largest fall, where later falls weigh more.",
        facts=facts,
    )


AIM = Aim(
    name="sources",
    count=count_sources,
    describe=describe,
    models=("nmf",),
    why_these_models="sources are non-negative",
    refuses={
        **dict.fromkeys(("folds", "holdouts", "residual"), "it chooses its own hold-outs"),
        "whiten": "it weights the values itself",
        "rotate": "a random rotation makes values negative",
        "rule": "it looks for the drop in strength after the last source",
        "covariates": "removing their effects leaves negative values. A batch shows as a source of its own",
    },
    fit=Sources,
    noun="source",
    rows="samples",
    curve="strengths",
    gives_shares=True,
)
