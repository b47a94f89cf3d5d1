"""The topics and scales that a command lists and saves."""

import textwrap
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.answer.rules import near_the_edge
from ..core.models.scales.fit import Scales
from ..core.notices import count
from ..core.plan.options import whole_number
from ..core.result import Result
from ..tl._stored_fit import stored_fit
from ._findings import Findings
from ._values import given

_FOR_PREDICTION = ("folds", "holdouts", "rule", "residual", "loss", "whiten", "rotate", "tfidf")
_TABLES = ("topics", "shares", "loadings")
_N_TERMS, _MOST_ITEMS_LISTED = 8, 40


def default_aim(arguments: Namespace) -> str:
    """The aim when --aim is left out."""
    is_plain = arguments.command == "topics" and arguments.model == "nmf" and not given(arguments, _FOR_PREDICTION)
    return "themes" if is_plain else "predict"


def csv_paths(arguments: Namespace) -> dict[str, Path]:
    """Check the flags before any work, and return the CSV files that they ask for, by argument."""
    if arguments.command == "topics":
        whole_number("--n-terms", arguments.n_terms, 1)
        if arguments.n_topics is not None:
            whole_number("--n-topics", arguments.n_topics, 1)
    if "n_scales" in arguments:
        whole_number("--n-scales", arguments.n_scales, 1)
        if getattr(arguments, "aim", None) != "themes" or arguments.model != "pca" or "by" in arguments:
            raise ValueError("--n-scales needs --aim themes, without --by or another --model. Leave it out.")
    if "shares" in arguments and arguments.model != "nmf":
        raise ValueError("Only the scores of --model nmf are shares. Leave out --shares, and save them with --output.")
    if "loadings" in arguments and "obsm" in arguments:
        raise ValueError("--loadings lists variables, and an embedding has none. Leave it out, or leave out --obsm.")
    return given(arguments, _TABLES)


def as_asked(summary: str, result: Result, arguments: Namespace) -> str:
    """The summary, whose headline begins with the number that is listed, if the user chose another."""
    for noun in ("scale", "topic"):
        if (asked := getattr(arguments, f"n_{noun}s", None)) not in (None, result.rank):
            return f"{count(asked, noun)}, as --n-{noun}s asks. Held-out data chose r{summary[1:]}"
    return summary


def findings(adata: AnnData, result: Result, arguments: Namespace) -> Findings:
    """Fit the topics or the scales, if the command shows any."""
    is_themes, has_names = result.params["aim"] == "themes", "obsm" not in arguments
    lists_topics = arguments.command == "topics" or (is_themes and has_names and arguments.model == "nmf")
    lists_scales = is_themes and has_names and not lists_topics
    rank = getattr(arguments, "n_scales", result.rank)
    if arguments.command == "topics":
        never_turns = not is_themes and near_the_edge(result.ranks, result.rank_min)
        rank = arguments.n_topics or (result.rank_knee if never_turns else result.rank)
    if rank and (lists_topics or is_themes or "loadings" in arguments):
        tl.factorize(adata, rank=rank, key=arguments.key_added, **given(arguments, ("n_jobs", "progress")))

    found = _topics(adata, result, rank, arguments) if lists_topics else Findings([], {}, {})
    if lists_scales or "loadings" in arguments:
        table = _loadings_table(adata, arguments) if rank else pd.DataFrame(index=pd.Index([], name="variable"))
        found = found.plus(Findings([], {}, {"loadings": table}))
        if lists_scales:
            found = found.plus(_scales(adata, table, rank, arguments.key_added))
    return found


def _topics(adata: AnnData, result: Result, rank: int, arguments: Namespace) -> Findings:
    key, terms, scores = arguments.key_added, [], np.zeros((adata.n_obs, 0))
    if rank:
        top = tl.top_features(adata, getattr(arguments, "n_terms", _N_TERMS), key=key, **_symbols(arguments))
        terms = [top["feature"][top["component"] == topic].tolist() for topic in range(rank)]
        scores = np.asarray(adata.obsm[f"X_{key}"])
    joined = [", ".join(map(str, each)) for each in terms]
    table, tables = pd.DataFrame({"terms": joined}, pd.RangeIndex(rank, name="topic")), {}
    if arguments.model == "nmf":
        tables["shares"] = shares_table(scores, adata.obs_names)
        table.insert(0, "n_documents", tables["shares"]["topic"].value_counts().reindex(table.index, fill_value=0))

    why = " (the knee)" if result.params["aim"] != "themes" and rank == result.rank_knee != result.rank else ""
    lines, sizes = [f"\nThe leading terms of {count(rank, 'topic')}{why}"], [""] * rank
    if result.params["aim"] == "themes":
        lines[0] += ", after the number of documents in each"
        sizes = [f"{size:>{len(f'{adata.n_obs:,}')},}  " for size in table["n_documents"]]
    lines += [f"  {topic:>2}  {sizes[topic]}{text}" for topic, text in enumerate(joined)]
    entries = {"topics": terms} | ({"topic_sizes": table["n_documents"].tolist()} if "shares" in tables else {})
    return Findings(lines if rank else [], entries, tables | {"topics": table})


def _symbols(arguments: Namespace) -> dict[str, str]:
    return given(arguments, ["gene_symbols"])


def shares_table(scores: np.ndarray, names: pd.Index) -> pd.DataFrame:
    """A document without any term has no main topic."""
    totals = scores.sum(axis=1, keepdims=True)
    columns = [f"topic_{topic}" for topic in range(scores.shape[1])]
    table = pd.DataFrame(scores / np.where(totals > 0, totals, 1), pd.Index(names, name="document"), columns)
    main = np.nan_to_num(scores).argmax(axis=1) if columns else np.zeros(len(scores), int)
    table.insert(0, "topic", pd.arrays.IntegerArray(main, ~(totals[:, 0] > 0)))
    return table


def _loadings_table(adata: AnnData, arguments: Namespace) -> pd.DataFrame:
    """A row for each variable that was ranked."""
    stored = stored_fit(adata, arguments.key_added, getattr(arguments, "gene_symbols", None))
    fit, columns = stored.fit, [f"loading_{number}" for number in range(stored.fit.rank)]
    table = pd.DataFrame(fit.loadings, pd.Index(stored.names, name="variable"), columns)
    if (themes := fit.variable_groups()) is not None:
        table.insert(0, "theme", pd.arrays.IntegerArray(themes, themes < 0))
    if isinstance(fit, Scales):
        table["communality"] = fit.communality
    return table[stored.fitted]


def _scales(adata: AnnData, table: pd.DataFrame, rank: int, key: str) -> Findings:
    if not rank:
        return Findings([], {"scales": [], "factor_correlations": []}, {})
    lines, scales = [f"\nThe items of {count(rank, 'scale')}, strongest first; (R) marks one that is reversed"], []
    for scale in range(rank):
        own = table.loc[table["theme"].eq(scale).fillna(False), f"loading_{scale}"]
        own = own.sort_values(key=np.abs, ascending=False)
        scales.append(own.index.tolist())
        listed = [f"{item} (R)" if loading < 0 else str(item) for item, loading in own.items()]
        if len(listed) > _MOST_ITEMS_LISTED:
            listed[_MOST_ITEMS_LISTED:] = [f"and {len(listed) - _MOST_ITEMS_LISTED:,} more"]
        text = ", ".join(listed) or "none"
        lines.append(textwrap.fill(text, 100, initial_indent=f"  {scale:>2}  ", subsequent_indent=" " * 6))
    correlations = adata.uns[f"{key}_factors"]["correlations"]
    if rank > 1:
        lines += ["\nCorrelations between the factors", pd.DataFrame(correlations).to_string(float_format="%.2f")]
    return Findings(lines, {"scales": scales, "factor_correlations": correlations}, {})
