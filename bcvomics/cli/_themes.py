"""Fit the topics, scales or components that a command lists and saves."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims import component_noun
from ..core.curves import near_the_edge
from ..core.notices import count
from ..core.options import whole_number
from ..core.result import Result
from ..tl._stored_fit import scores_table, stored_fit
from ..tl._tables import in_given_order
from . import _scales, _sources, _topics
from ._findings import Findings
from ._values import flag, given

_FOR_PREDICTION = ("folds", "holdouts", "rule", "residual", "loss", "whiten", "rotate", "tfidf")
_OF_ANY_FIT = ("loadings", "sorted_loadings", "scores")
_TABLES = ("topics", "shares", "scales", "counts", "profiles", *_OF_ANY_FIT)
_OF_VARIABLES = ("loadings", "sorted_loadings", "loadings_plot", "scales", "tree", "profiles", "profiles_plot")
NEED_A_FIT = (*_OF_VARIABLES, "scores", "level", "shares_by", *_sources.FLAGS)


def default_aim(arguments: Namespace) -> str:
    """The aim when --aim is left out."""
    is_plain = arguments.command == "topics" and arguments.model == "nmf" and not given(arguments, _FOR_PREDICTION)
    return "themes" if is_plain else "predict"


def csv_paths(arguments: Namespace) -> dict[str, Path]:
    """Check the flags before any work, and return the CSV files that they ask for, by argument."""
    aim = getattr(arguments, "aim", default_aim(arguments))
    is_themes = aim == "themes"
    if arguments.command == "topics":
        whole_number("--n-terms", arguments.n_terms, 1)
    for name in ("n_topics", "n_scales", "n_sources"):
        if getattr(arguments, name, None) is not None:
            whole_number(flag(name), getattr(arguments, name), 1)
            if getattr(arguments, "level", None) == "fine":
                raise ValueError(f"{flag(name)} and --level fine each set the number. Give one of them.")
    for name in given(arguments, ("n_scales", "scales")):
        if not is_themes or arguments.model != "pca" or "by" in arguments:
            raise ValueError(f"{flag(name)} needs --aim themes, without --by or another --model. Leave it out.")
    of_sources = (*_sources.FLAGS, *(("shares", "shares_by") if arguments.command == "rank" else ()))
    if aim != "sources" and (asked := given(arguments, of_sources)):
        raise ValueError(f"{flag(min(asked))} needs --aim sources. Add that, or leave it out.")
    if not is_themes and (of_themes := given(arguments, ["tree"] if aim == "sources" else ["level", "tree"])):
        raise ValueError(f"{flag(min(of_themes))} needs --aim themes. Add that, or leave it out.")
    if (shares := given(arguments, ("shares", "shares_by"))) and arguments.model != "nmf":
        raise ValueError(
            f"Only the scores of --model nmf are shares. Leave out {flag(min(shares))}, and save them with --output."
        )
    if (listing := given(arguments, _OF_VARIABLES)) and "obsm" in arguments:
        raise ValueError(
            f"{flag(min(listing))} lists variables, and an embedding has none. Leave it out, or leave out --obsm."
        )
    return given(arguments, _TABLES)


def as_asked(summary: str, result: Result, arguments: Namespace) -> str:
    """The summary, whose headline begins with the number that is listed, if the user chose another."""
    for noun in ("scale", "topic", "source"):
        if (asked := getattr(arguments, f"n_{noun}s", None)) not in (None, result.rank):
            return f"{count(asked, noun)}, as --n-{noun}s asks. Held-out data chose r{summary[1:]}"
    return summary


def findings(adata: AnnData, result: Result, arguments: Namespace) -> Findings:
    """Fit the topics or the scales, if the command shows any."""
    is_themes, has_names, key = result.params["aim"] == "themes", "obsm" not in arguments, arguments.key_added
    lists_topics = arguments.command == "topics" or (is_themes and has_names and arguments.model == "nmf")
    lists_sources = result.params["aim"] == "sources" and not lists_topics
    rank = next(iter(given(arguments, ("n_scales", "n_sources")).values()), result.rank)
    is_fine = getattr(arguments, "level", None) == "fine"
    if arguments.command == "topics":
        never_turns = result.params["aim"] in ("predict", "detect") and near_the_edge(result.ranks, result.rank_min)
        rank = arguments.n_topics or (result.rank_knee if never_turns else result.rank)
    if rank and (lists_topics or lists_sources or is_themes or given(arguments, NEED_A_FIT)):
        which = {"level": "fine"} if is_fine else {"rank": rank}
        tl.factorize(adata, key=key, **which, **given(arguments, ("n_jobs", "progress")))
        rank = adata.obsm[f"X_{key}"].shape[1]
    elif not rank and (pictures := given(arguments, ("tree", "loadings_plot"))):
        raise ValueError(f"The rank is 0, so {flag(min(pictures))} has nothing to draw. Leave it out.")

    found = Findings([], {}, {name: _table(name, adata, rank, arguments) for name in given(arguments, _OF_ANY_FIT)})
    if lists_topics:
        found = found.plus(_topics.findings(adata, result, rank, arguments))
    elif lists_sources:
        found = found.plus(_sources.findings(adata, result, arguments))
    elif is_themes and has_names:
        found = found.plus(_scales.findings(adata, rank, arguments))
    if is_themes and has_names and len(result.levels) > 1 and rank == result.rank:
        noun = component_noun(result.params)
        found.lines.append(
            f"\nTo list the {result.levels[1]} sub{noun}s, pass --level fine. --tree FILE draws both levels."
        )
    if is_fine and len(result.levels) == 1:
        found.lines.append("\nNo finer level was found, so these are the same as without --level fine.")
    return found


def _table(name: str, adata: AnnData, rank: int, arguments: Namespace) -> pd.DataFrame:
    key, symbols = arguments.key_added, getattr(arguments, "gene_symbols", None)
    if not rank:
        return pd.DataFrame(index=pd.Index([], name="name" if name == "scores" else "variable"))
    if name == "scores":
        return scores_table(adata, key)
    if name == "sorted_loadings":
        return tl.loadings(adata, key=key, gene_symbols=symbols)
    stored = stored_fit(adata, key, symbols)
    return in_given_order(stored)[stored.fitted]
