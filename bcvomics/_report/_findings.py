"""What was found: components, topics, scales or sources, from the stored fit."""

from collections.abc import Iterator

import pandas as pd

from .. import pl, tl
from ..core.aims.scales.fit import Scales
from ..core.aims.sources.fit import Sources
from ..core.aims.topics.fit import Topics
from ..core.notices import count
from ..tl._components import as_shown, stored_components
from ..tl._found import N_TERMS, Found, with_intervals
from ..tl._tables import Branch as Theme
from ..tl._tables import about_the_whole, best_documents, branches
from ._blocks import Block, Branch, Picture, Table, Text, Tree
from ._view import View

# Tables with a row for each observation are for studies of up to so many, so that a page's size has a limit.
_MOST_LISTED, _N_WORST = 300, 10
_MOST_DRAWN, _MOST_IN_A_PROFILE = 20, 2000
_N_QUOTES, _LONGEST_QUOTE, _MOST_LABELS = 2, 280, 50
_FINER = "The smaller groups of {} are for browsing: their number is no part of the answer."


def findings(view: View, found: Found) -> Iterator[Block]:
    """Those of one fit."""
    show = {Scales: _scales, Topics: _topics, Sources: _sources}.get(type(found.stored.fit), _components)
    yield from show(view, found)
    yield from _worst_rows(view, found)


def _lists_rows(view: View) -> bool:
    return not view.anonymous and view.adata.n_obs <= _MOST_LISTED


def _worst_rows(view: View, found: Found) -> Iterator[Block]:
    if (table := found.row_fit.dropna()).shape[1] < 2 or table.empty:
        return
    rows, explained = found.about["rows"], table["explained"]
    yield Text(
        f"The fit explains a median of {explained.median():.1%} of the sum of squares in each of the {rows}, and "
        f"{explained.min():.1%} in the worst."
    )
    if not view.anonymous:
        caption = f"The {rows} that fit worst: outright, or for their depth. By chance, 1 in 20 p-values is under 0.05"
        is_worst = table.rank(method="first").min(axis=1) <= _N_WORST
        worst = table[is_worst.to_numpy()].sort_values("explained", kind="stable")
        yield Table.of("worst_fits", caption, worst.rename(columns={"fit_pvalue": "p-value"}), form=".3f")


def _wandering(view: View, found: Found) -> Iterator[Block]:
    if (table := found.wandering) is not None:
        yield Text(found.about_wandering)
        if len(table) and (table.index.name == "item" or not view.anonymous):
            yield Table.of("wandering", "Those that wander, and how often each stayed", table, form=".0%")


def _described(found: Found) -> Iterator[Block]:
    """The table of components if it is stored, and else their leading features."""
    noun = found.noun
    if f"{found.key}_components" in found.adata.uns:
        share = "mean_share" if noun == "source" else "share_of_variance"
        table = as_shown(stored_components(found.adata, found.key), found.about["rows"]).dropna(axis=1, how="all")
        table = table.rename(columns={"recurrence": "recurs_in_halves", "variance_ratio": share})
        table = table.rename(columns=lambda name: name.replace("r2_", "explained_by_", name.startswith("r2_")))
    else:
        table = found.topics_with(sizes=False).rename(columns={"terms": "top_features"})
    yield Table.of(f"{noun}s", f"What each {noun} is", table.rename_axis(noun), form="z.3f")


def _components(view: View, found: Found) -> Iterator[Block]:
    adata, key, rows = view.adata, found.key, found.about["rows"]
    yield from _described(found)
    color, labels = view.grouping(), False if view.anonymous else None
    yield Picture.of(f"The {rows} on the leading components.", pl.scores, adata, color, key=key, labels=labels)
    yield from _wandering(view, found)
    if _lists_rows(view):
        yield Table.of("scores", f"The scores of the {rows}", found.scores, folded=True)


def _sources(view: View, found: Found) -> Iterator[Block]:
    adata, key, stored = view.adata, found.key, found.stored
    rows, names = found.about["rows"], {"key": key, "gene_symbols": view.gene_symbols}
    yield from _described(found)
    if adata.n_obs > _MOST_LISTED and (groupby := view.grouping()) is not None:
        yield Picture.of("The mean shares in each group.", pl.shares, adata, groupby, key=key)
    else:
        yield Picture.of(f"What the {rows} are made of.", pl.shares, adata, key=key, labels=not view.anonymous)
    drawn = range(min(stored.fit.rank, _MOST_DRAWN))
    # Among thousands of genes, a profile shows less than its markers do.
    if stored.fitted.sum() < _MOST_IN_A_PROFILE:
        yield Picture.of("The profile of each source.", pl.profiles, adata, components=drawn, **names)
    else:
        yield Picture.of("The markers of each source.", pl.top_features, adata, N_TERMS, components=drawn, **names)
    if _lists_rows(view):
        yield Table.of("shares", f"The shares of the {rows}", found.scores, folded=True)
        if f"{key}_counts" in adata.obsm:
            yield Table.of("counts", "Their counts from each source", found.counts, folded=True, form=",.0f")
    if stored.fitted.sum() < _MOST_IN_A_PROFILE:
        yield Table.of("profiles", "The profiles", found.profiles, folded=True, form=".4f")


def _scales(view: View, found: Found) -> Iterator[Block]:
    adata, key, table, fit = view.adata, found.key, found.scales, found.stored.fit
    names = {"key": key, "gene_symbols": view.gene_symbols}
    assert isinstance(fit, Scales)
    caption = f"The {table.index.name}s and their reliability. (R) marks a reversed item"
    yield Table.of("scales", caption, table.rename(columns={"variance_ratio": "share_of_variance"}))
    yield Text(about_the_whole(table.attrs))
    yield from _wandering(view, found)
    if fit.levels[1] > fit.levels[0]:
        yield Text(_FINER.format("items"))
        yield Tree([_branch(scale, "scale", "item", {}, {}) for scale in branches(adata, key, 0, view.gene_symbols)])
    yield Picture.of("The loadings, with each item under its scale.", pl.loadings, adata, **names)
    yield Table.of("loadings", "The loadings", tl.loadings(adata, decimals=None, **names), folded=True)  # type: ignore[arg-type]
    if fit.rank > 1:
        correlations = pd.DataFrame(fit.correlations).rename_axis(table.index.name).add_prefix(f"{table.index.name}_")
        yield Table.of("correlations", "The correlations between them", correlations, folded=True)


def _topics(view: View, found: Found) -> Iterator[Block]:
    adata, key = view.adata, found.key
    tree = branches(adata, key, N_TERMS, view.gene_symbols)
    quotes = [_quotes(view, key, slot) for slot in ("theme", "subtheme")]
    names = {"key": key, "gene_symbols": view.gene_symbols}
    if any(len(topic.children) > 1 for topic in tree):
        caption = f"The topics, with their numbers of documents. {_FINER.format('documents')}"
        yield Picture.of(caption, pl.tree, adata, **names)
    else:
        yield Picture.of("The topics, with the number of documents in each.", pl.topics, adata, **names)
    if view.texts is None and not view.anonymous:
        yield Text(
            'The documents are named, but not quoted. To quote them, put their text in adata.obs["text"].', "aside"
        )
    yield Tree([_branch(topic, "topic", "document", *quotes) for topic in tree])
    rows = [
        (topic.number, child.number, child.size, ", ".join(child.names)) for topic in tree for child in topic.children
    ]
    table = pd.DataFrame(rows, columns=["topic", "subtopic", "n_documents", "terms"]).set_index("topic")
    shown = table if len(rows) > len(tree) else table.drop(columns="subtopic")
    yield Table.of("topics", "The topics as a table", shown, folded=True)
    if (labels := view.grouping() or view.grouping(_MOST_LABELS)) is not None:
        caption = f"The topics' mean shares for each {labels}, with 95% confidence intervals"
        yield Table.of("shares_by_group", caption, with_intervals(tl.shares_by(adata, labels, key=key, intervals=True)))


def _quotes(view: View, key: str, slot: str) -> dict[int, list[tuple[str, str]]]:
    """The names and the openings of the documents that show each group best."""
    quotes: dict[int, list[tuple[str, str]]] = {}
    for name, best in () if view.anonymous else best_documents(view.adata, key, slot, _N_QUOTES).iterrows():
        text = "" if view.texts is None else str(view.texts.iloc[int(best["position"])])[: 4 * _LONGEST_QUOTE]
        text = " ".join(text.split())
        quotes.setdefault(int(best["topic"]), []).append(
            (str(name), text[:_LONGEST_QUOTE] + "…" * (len(text) > _LONGEST_QUOTE))
        )
    return quotes


def _branch(theme: Theme, noun: str, member: str, quotes: dict, quotes_within: dict) -> Branch:
    children = theme.children if len(theme.children) > 1 else []
    return Branch(
        f"{noun.capitalize()} {theme.number}, {count(theme.size, member)}",
        ", ".join(theme.names),
        quotes.get(theme.number, []),
        [_branch(child, f"sub{noun}", member, quotes_within, {}) for child in children],
    )
