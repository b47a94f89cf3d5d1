"""The topics and scales that a command lists and saves."""

from argparse import Namespace
from pathlib import Path

from anndata import AnnData

from .. import tl
from ..core.answer.rules import near_the_edge
from ..core.plan.options import whole_number
from ..core.result import Result
from ._findings import Findings
from ._values import given


def default_aim(arguments: Namespace) -> str:
    """The aim when --aim is left out."""
    return "predict"


def csv_paths(arguments: Namespace) -> dict[str, Path]:
    """Check the flags before any work, and return the CSV files that they ask for, by argument."""
    if arguments.command == "topics":
        whole_number("--n-terms", arguments.n_terms, 1)
        if arguments.n_topics is not None:
            whole_number("--n-topics", arguments.n_topics, 1)
    return {}


def findings(adata: AnnData, result: Result, arguments: Namespace) -> Findings:
    """Fit the topics or the scales, if the command shows any."""
    if arguments.command != "topics":
        return Findings([], {}, {})
    topics, lines = _topics(adata, result, arguments), []
    if topics:
        why = " (the knee)" if len(topics) == result.rank_knee != result.rank else ""
        lines += [f"\nThe leading terms of {len(topics)} topic{'s' if len(topics) > 1 else ''}{why}"]
        lines += [f"  {number:>2}  {', '.join(terms)}" for number, terms in enumerate(topics)]
    return Findings(lines, {"topics": topics}, {})


def _topics(adata: AnnData, result: Result, arguments: Namespace) -> list[list[str]]:
    """Each topic's leading terms. Where the curve never stops falling, the topics are the knee's broad themes."""
    count = arguments.n_topics or (result.rank_knee if near_the_edge(result.ranks, result.rank_min) else result.rank)
    if not count:
        return []
    tl.factorize(adata, rank=count, key=arguments.key_added, **given(arguments, ("n_jobs", "progress")))
    table = tl.top_features(adata, arguments.n_terms, key=arguments.key_added)
    return [table["feature"][table["component"] == topic].tolist() for topic in range(count)]
