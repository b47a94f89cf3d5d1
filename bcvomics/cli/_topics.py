"""The topics that a command lists and saves."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims import component_noun
from ..core.models.base import strongest, unit_sums
from ..core.notices import count
from ..core.result import Result
from ..tl._stored_fit import about_scores, group_numbers
from ..tl._tables import numbers_or_none
from ._findings import Findings
from ._values import given

_N_TERMS = 8


def findings(adata: AnnData, result: Result, rank: int, arguments: Namespace) -> Findings:
    """Of the fit that is stored, unless the rank is 0."""
    key, is_themes, terms = arguments.key_added, result.params["aim"] == "themes", []
    about = about_scores(adata, key) if rank else {}
    noun = "subtopic" if about.get("level") == "fine" else "topic"
    if rank:
        n_terms = getattr(arguments, "n_terms", _N_TERMS)
        top = tl.top_features(adata, n_terms, key=key, **given(arguments, ["gene_symbols"]))
        terms = [top["feature"][top["component"] == topic].tolist() for topic in range(rank)]
    joined = [", ".join(map(str, each)) for each in terms]
    table, tables = pd.DataFrame({"terms": joined}, pd.RangeIndex(rank, name=noun)), {}
    entries: dict[str, Any] = {"topics": terms}
    if arguments.model == "nmf":
        tables["shares"] = shares_table(adata, key if rank else None)
        sizes = tables["shares"].iloc[:, 0].value_counts().reindex(table.index, fill_value=0)
        table.insert(0, "n_documents", sizes)
        entries["topic_sizes"] = sizes.tolist()

    why = " (the knee)" if not is_themes and rank == result.rank_knee != result.rank else ""
    lines, before = [f"\nThe leading terms of {count(rank, noun)}{why}"], [""] * rank
    if is_themes and rank:
        lines[0] += ", after the number of documents in each"
        before = [f"{size:>{len(f'{adata.n_obs:,}')},}  " for size in table["n_documents"]]
        best = tl.top_documents(adata, key=key)
        entries["topic_documents"] = [best.index[best["topic"] == topic].tolist() for topic in range(rank)]
        table["documents"] = [", ".join(names) for names in entries["topic_documents"]]
    for topic, text in enumerate(joined):
        if noun == "subtopic" and (not topic or about["parents"][topic] != about["parents"][topic - 1]):
            lines.append(f"  in topic {about['parents'][topic]}")
        lines.append(f"  {topic:>2}  {before[topic]}{text}")
    if noun == "subtopic":
        table["topic"] = entries["parents"] = about["parents"]
    if "documents" in table:
        lines += [f"\nThe documents that show each {noun} best"]
        lines += [f"  {topic:>2}  {names}" for topic, names in enumerate(table["documents"])]
    found = Findings(lines if rank else [], entries, tables | {"topics": table})
    return found.plus(mean_shares(adata, arguments)) if rank else found


def mean_shares(adata: AnnData, arguments: Namespace) -> Findings:
    """What --shares-by asks for."""
    if "shares_by" not in arguments:
        return Findings([], {}, {})
    means = tl.shares_by(adata, arguments.shares_by, key=arguments.key_added)
    entries = {str(group): np.nan_to_num(row.to_numpy()) for group, row in means.iterrows()}
    return Findings(["\nMean shares", means.to_string(float_format="%.2f", na_rep="")], {"shares_by": entries}, {})


def shares_table(adata: AnnData, key: str | None) -> pd.DataFrame:
    """The main topic or source, and the shares; then the group at any other level, and the metadata."""
    scores = np.zeros((adata.n_obs, 0)) if key is None else np.asarray(adata.obsm[f"X_{key}"])
    noun = "topic" if key is None else component_noun(about_scores(adata, key)).replace("component", "topic")
    table = pd.DataFrame(unit_sums(scores), pd.Index(adata.obs_names, name="name" if noun == "source" else "document"))
    groups = {noun: strongest(np.nan_to_num(scores)) if scores.size else np.full(adata.n_obs, -1)}
    obs: Any = adata.obs
    if f"{key}_subtheme" in obs and len(obs[f"{key}_subtheme"].cat.categories) > len(
        obs[f"{key}_theme"].cat.categories
    ):
        groups = {"topic": group_numbers(obs[f"{key}_theme"]), "subtopic": group_numbers(obs[f"{key}_subtheme"])}
    table = table.add_prefix(f"{noun}_")
    table.insert(0, noun, numbers_or_none(groups.pop(noun)))
    table = table.assign(**{name: numbers_or_none(each) for name, each in groups.items()})
    for name in (name for name in obs.columns if not str(name).startswith(f"{key}_")):
        table[f"{name} (metadata)" if name in table else name] = obs[name].array
    return table
