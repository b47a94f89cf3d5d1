"""A result in a sentence, and the evidence for it."""

from collections.abc import Iterator

import numpy as np

from .. import pl
from ..core.answer import source_summary, theme_summary
from ..core.answer.summary import by_the_rule, spread
from ..core.notices import count
from ..core.result import Result
from ._blocks import Block, Picture, Table, Text

_NAMES = {"pca": "principal component", "kmeans": "cluster", "nmf": "NMF component", "svd": "component", "sdd": "term"}


def question(result: Result) -> str:
    """A heading for all that belongs to this result."""
    params = result.params
    if params["aim"] == "themes":
        return f"{theme_summary.noun(params['model']).title()}s"
    others = {"sources": "Sources that are mixed", "detect": "Components above the noise"}
    return others.get(params["aim"], f"The number of {_NAMES[params['model']]}s that predicts best")


def headline(result: Result) -> str:
    """The answer, with its levels."""
    params, rank = result.params, result.rank
    subject = f"These {params['shape'][0]:,} {params.get('rows', 'observations')}"
    if params["aim"] == "sources":
        return f"{subject} {'are mixtures of' if rank > 1 else 'show'} {source_summary.in_words(result)}."
    if params["aim"] == "detect":
        return f"{subject} have {count(rank, 'component') if rank else 'no component'} above the noise."
    if params["aim"] == "predict":
        return f"{subject} are best predicted with {count(rank, _NAMES[params['model']])}."
    noun = theme_summary.noun(params["model"])
    finer = f", which divide into {result.levels[1]} sub{noun}s" if len(result.levels) > 1 else ""
    finer = finer.replace("divide", "divides") if rank == 1 else finer
    if noun == "scale":
        return f"The {params['shape'][1]:,} items form {count(rank, noun) if rank else 'no scale'}{finer}."
    return f"{subject} have {count(rank, noun) if rank else 'no topics'}{finer}."


def certainty(result: Result) -> str:
    """How sure that is."""
    aim = result.params["aim"]
    if aim == "themes":
        near = theme_summary.about_as_good(result)
        if len(others := near[near != result.rank]):
            return f"Held-out data supports {theme_summary.in_runs(others)} about as well."
        return (
            "No other number does as well on held-out data."
            if result.rank > 1
            else "No division holds up in held-out data."
        )
    if aim == "sources":
        moves = np.sqrt(result.params["strengths"])
        if result.rank == 1:
            return "No further component is both strong enough and borne out by held-out data."
        others_text = " or ".join(map(str, source_summary.runners_up(result)))
        return (
            f"After {result.rank} components, their strength falls from {moves[result.rank - 2]:.0%} to "
            f"{moves[result.rank - 1]:.0%}. "
            + (f"The count could also be {others_text}." if others_text else "No other count fits as well.")
        )
    if result.rank < by_the_rule(result):
        return f"Up to {by_the_rule(result)} help to predict held-out data, but the rest cannot be told from the noise."
    low, high = spread(result)
    n_holdouts = count(len(result.holdout_error), "hold-out")
    text = f"Taken one by one, the {n_holdouts} favour {low} to {high}."
    text = text if low < high else f"All {n_holdouts} agree on {low}."
    return f"{text} The further ones improve the prediction too little to count." if result.rank < low else text


def evidence(result: Result) -> Iterator[Block]:
    """The curve, and for detection the spectrum."""
    captions = {
        "themes": "Groups are found in half of the data, and tested in the other half. Higher is better.",
        "sources": "The strength of each component. The count ends where that falls most.",
    }
    usual = "The error in predicting held-out values at each number of components. Lower is better."
    yield Picture.of(captions.get(result.params["aim"], usual), pl.rank, result)
    if "spectrum" in result.params:
        caption = "The spectrum. A component is counted if it both lowers that error and stands above the noise."
        yield Picture.of(caption, pl.spectrum, result)
    curve = result.to_frame()
    if result.params["aim"] == "themes":
        curve = curve[["se"]].assign(separation=1 - curve["error"])[["separation", "se"]]
    yield Table.of("curve", "The held-out curve", curve, folded=True, form=".4g")


def answer(result: Result, fitted: int | None) -> Iterator[Block]:
    """The two sentences, and the number that was `fitted` if it is another."""
    yield Text(headline(result), "lead")
    yield Text(certainty(result))
    if fitted not in (None, *result.levels):
        yield Text(f"The findings below are of a fit with {fitted} instead, a number that was chosen by hand.")
