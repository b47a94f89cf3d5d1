"""Render what was found as lines and JSON. Each function adds its part to an `Output`."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims.scales.fit import Scales
from ..core.aims.sources.fit import about_small_sources
from ..core.notices import count
from ..core.result import Result
from ..tl._components import as_shown
from ..tl._found import Found, with_intervals
from ..tl._rank_by import note, stored_groups
from ..tl._tables import about_the_whole, marked_items
from ._outputs import Output, result_fields
from ._shell import Given

_MOST_ITEMS_LISTED, _MOST_FACTORS_PRINTED = 40, 12


def topics(output: Output, found: Found, result: Result) -> None:
    """Each component's leading terms; and for themes their sizes, parents and best documents."""
    table = output.tables["topics"] = found.topics_with(sizes=result.params["model"] == "nmf")
    noun, rank = str(table.index.name), len(table)
    output.json["topics"] = found.terms
    if "n_documents" in table:
        output.json["topic_sizes"] = table["n_documents"].tolist()
    if not rank:
        return
    heading, before = f"\nThe leading terms of {count(rank, noun)}", [""] * rank
    if "documents" in table:
        heading += ", after the number of documents in each"
        before = [f"{size:>{len(f'{found.adata.n_obs:,}')},}  " for size in table["n_documents"]]
    elif rank == result.rank_knee != result.rank:
        heading += " (the knee)"
    output.lines.append(heading)
    for topic, terms in enumerate(table["terms"]):
        if noun == "subtopic" and (not topic or table["topic"][topic] != table["topic"][topic - 1]):
            output.lines.append(f"  in topic {table['topic'][topic]}")
        output.lines.append(f"  {topic:>2}  {before[topic]}{terms}")
    if noun == "subtopic":
        output.json["parents"] = table["topic"].tolist()
    if "documents" in table:
        output.json["topic_documents"] = found.documents
        output.lines.append(f"\nThe documents that show each {noun} best")
        output.lines += [f"  {topic:>2}  {names}" for topic, names in enumerate(table["documents"])]


def scales(output: Output, found: Found, result: Result) -> None:
    """Each scale's items, with the figures for a paper."""
    if not found.is_fitted:
        output.json |= {"scales": [], "factor_correlations": []}
        return
    table, fit, names, lines = found.scales, found.stored.fit, found.stored.names, output.lines
    assert isinstance(fit, Scales)
    groups, what = fit.variable_groups(), count(fit.rank, str(table.index.name))
    lines.append(f"\nThe items of {what}, strongest first; (R) marks one that is reversed")
    for scale in range(fit.rank):
        listed = marked_items(fit, names, groups, scale)
        if len(listed) > _MOST_ITEMS_LISTED:
            listed[_MOST_ITEMS_LISTED:] = [f"and {len(listed) - _MOST_ITEMS_LISTED:,} more"]
        text = ", ".join(listed) or "none"
        lines.append(textwrap.fill(text, 100, initial_indent=f"  {scale:>2}  ", subsequent_indent=" " * 6))
    figures = table.drop(columns="items").reset_index().to_string(index=False, na_rep="", float_format="%.2f")
    lines += ["\nReliability", textwrap.indent(figures, "  "), "", textwrap.fill(about_the_whole(table.attrs), 100)]
    if 1 < fit.rank <= _MOST_FACTORS_PRINTED:
        lines += ["\nCorrelations between the factors", pd.DataFrame(fit.correlations).to_string(float_format="%.2f")]
    statistics = table.attrs | {name: table[name].to_numpy() for name in ("alpha", "omega", "variance_ratio")}
    output.json |= {
        "scales": [names[fit.items(groups, scale)[0]].tolist() for scale in range(fit.rank)],
        "factor_correlations": fit.correlations,
        "statistics": {name: _or_null(each) for name, each in statistics.items()},
    }
    if fit.is_fine:
        output.json["parents"] = fit.parents


def _or_null(value: Any) -> Any:
    if np.ndim(value):
        return list(map(_or_null, value.tolist()))
    return None if pd.isna(value) else value


def sources(output: Output, found: Found, result: Result) -> None:
    """Each source's mean share and markers."""
    means, markers = found.mean_shares, found.terms
    output.lines.append("\nEach source, with its mean share and its markers")
    output.lines += [f"  {at:>2}  {means[at]:>4.0%}  {', '.join(each)}" for at, each in enumerate(markers)]
    output.lines += [textwrap.fill(text, 100) for text in about_small_sources(means)]
    output.json |= {"sources": markers, "mean_shares": means}


def wandering(output: Output, found: Found) -> None:
    """The items or samples that do not keep to their scale or cluster, if that was measured."""
    if (table := found.wandering) is not None:
        listed = [f"{name} ({share:.0%})" for name, share in table["stability"].head(_MOST_ITEMS_LISTED).items()]
        rest = f" and {len(table) - len(listed):,} more" * (len(table) > len(listed))
        text = found.about_wandering + f" With how often each stayed: {', '.join(listed)}{rest}." * bool(listed)
        output.lines += ["", textwrap.fill(text, 100)]
        output.json["wandering"] = {str(name): share for name, share in table["stability"].items()}


def shares_by(output: Output, found: Found, column: str) -> None:
    """The mean shares in each group, with their intervals."""
    means, table = (tl.shares_by(found.adata, column, key=found.key, intervals=each) for each in (False, True))
    output.lines += ["\nMean shares, with 95% confidence intervals", with_intervals(table).to_string()]
    output.json["shares_by"] = {str(group): np.nan_to_num(row.to_numpy()) for group, row in means.iterrows()}
    ends = table[["low", "high"]].to_numpy().reshape(*means.shape, 2)
    output.json["shares_by_intervals"] = dict(zip(map(str, means.index), ends, strict=True))


def components(output: Output, table: pd.DataFrame, result: Result) -> None:
    """The table that describes them."""
    shown = as_shown(table, result.params["rows"])
    text = shown.to_string(na_rep="", float_format="{:.3g}".format) if len(table) else "There are no components."
    records = table.reset_index()
    output.lines += ["", text]
    output.json["components"] = records.astype(object).where(records.notna(), None).to_dict("records")
    output.tables["components"] = table


def rivals(output: Output, table: pd.DataFrame) -> None:
    """The answers of other methods."""
    ranks = {str(name): None if pd.isna(rank) else int(rank) for name, rank in table["rank"].items()}
    output.lines.append("\nOther methods")
    for (name, rank), text in zip(ranks.items(), table["note"], strict=True):
        output.lines.append(f"  {name:<22}{'' if rank is None else rank:>4}  {text}".rstrip())
    output.json["compare"] = ranks


def groups(adata: AnnData, key: str, given: Given) -> Output:
    """A rank for each group."""
    groupby, table, results = stored_groups(adata, key)
    width = max(len(groupby), *map(len, table.index))
    has_ranges = any(result.stability for result in results.values())
    lines, entries = [f"{groupby:<{width}}  observations  rank" + "  range" * has_ranges], []
    for name, row in table.iterrows():
        result = results.get(name)
        lines.append(f"{name:<{width}}  {row['n_obs']:>12,}  {'-' if result is None else result.rank:>4}")
        if result is not None and (stability := result.stability):
            lines[-1] += "  {} to {}".format(*stability.interval) + (", firm" if stability.is_firm else ", not firm")
        fields = {"rank": None} if result is None else result_fields(result)
        entries.append({"group": name, "n_obs": int(row["n_obs"]), "note": row["note"], **fields})
    # Groups often have the same thing to be said of them.
    by_note: dict[str, list[str]] = {}
    for name, text in table["note"].items():
        if text:
            by_note.setdefault(given.spelled(note(results[name])) if name in results else text, []).append(name)
    lines += [f"  * {', '.join(names)}: {text}" for text, names in by_note.items()]
    curves = {name: result.to_frame() for name, result in results.items()}
    curve = pd.concat(curves, names=["group"]).reset_index() if curves else pd.DataFrame(columns=["group", "rank"])
    return Output(lines, {"groupby": groupby, "groups": entries}, {"curve": curve})
