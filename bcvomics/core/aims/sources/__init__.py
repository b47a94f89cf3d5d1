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
    """The main sources, how clearly they stand apart from the rest, and all that stand above the noise."""
    rank, real, params = result.rank, max(n_real(result), 1), result.params
    facts = {
        "hold-outs": f"{len(result.holdout_error):,} blocks of rows and columns, each predicted from the rest",
        "detection": f"{real} of the {result.ranks[-1]} components tried stand above the noise",
    }
    # A strength is a variance, and its root is easier to picture.
    moves, main = np.sqrt(params["strengths"]), params.get("n_main", rank)
    if main > 1:
        last, after = moves[main - 2 : main]
        facts["drop"] = f"after {main} components, their strength falls from {last:.1%} to {after:.1%}"
    elif real > 1:
        needed = np.sqrt(LEAST_STRENGTH)
        facts["drop"] = f"the second component's strength is {moves[0]:.1%}, and a main source needs {needed:.1%}"
    found = count(rank, "main source" if real > rank else "source")
    answer = f"{'are mixtures of' if rank > 1 else 'show'} {found}"
    if real > rank:
        found += f", and {real} in all that stand above the noise"
        answer = f"have, on the linear scale, {real} components above the noise, and {answer}"
    elif main < rank:
        found += f" that stand above the noise, of which {main} {'are main ones' if main > 1 else 'is the main one'}"
    if result.levels[-1] not in (rank, real):
        # Release 0.3.0 had a rule of its own for the finer level.
        facts["levels"] = f"the finer level has {result.levels[-1]} sources"
    return Description(
        title="nmf, by sources",
        found=found,
        question="Sources that are mixed",
        answer=answer,
        noun="source",
        caption="The strength of each component. The main sources end at the largest fall, where later falls weigh "
        "more." + " In a catalogue of mutations the weaker ones count too." * (main < rank),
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
