"""The tables of a stored fit, which the shell saves and the report shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from ..core.aims import component_noun
from ..core.aims.scales.fit import Scales
from ..core.aims.topics.fit import Topics
from ..core.models.base import strongest, unit_sums
from ..core.notices import count
from ..core.result import FIRM
from ._select import column
from ._stored_fit import StoredFit, about_scores, group_numbers, kind_of_scores, scores_table, stored_fit
from ._tables import in_given_order, numbers_or_none

N_TERMS = 8
# What each table's index is called when there is no fit to fill it.
_INDEXES = {"scores": "name", "row_fit": "name", "loadings": "variable", "sorted_loadings": "variable", "scales": None}


@dataclass(frozen=True)
class Found:
    """The fit under `key`. Each table is made when it is first asked for, and is named after its flag."""

    adata: AnnData
    key: str
    gene_symbols: str | None = None
    n_terms: int = N_TERMS
    is_fitted: bool = True

    def table(self, name: str) -> pd.DataFrame:
        """The named one. At rank 0 nothing is fitted, and it has only its heading."""
        if self.is_fitted or name not in _INDEXES:
            return getattr(self, name)
        return pd.DataFrame(index=pd.Index([], name=_INDEXES[name]))

    @cached_property
    def stored(self) -> StoredFit:
        """The fit itself."""
        return stored_fit(self.adata, self.key, self.gene_symbols)

    @cached_property
    def about(self) -> dict[str, Any]:
        """What is known of the scores, also of those that were projected."""
        return about_scores(self.adata, self.key) if self.is_fitted else {}

    @cached_property
    def terms(self) -> list[list[Any]]:
        """Each component's leading variables."""
        if not self.is_fitted:
            return []
        top = tl.top_features(self.adata, self.n_terms, key=self.key, gene_symbols=self.gene_symbols)
        return [top["feature"][top["component"] == at].tolist() for at in range(self.stored.fit.rank)]

    @cached_property
    def documents(self) -> list[list[str]]:
        """The names of the documents that show each topic best."""
        best = tl.top_documents(self.adata, key=self.key)
        return [best.index[best["topic"] == topic].tolist() for topic in range(self.stored.fit.rank)]

    @property
    def mean_shares(self) -> np.ndarray:
        """Each source's, over the observations."""
        return np.nanmean(np.asarray(self.adata.obsm[f"X_{self.key}"]), axis=0)

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each observation."""
        return scores_table(self.adata, self.key)

    @property
    def row_fit(self) -> pd.DataFrame:
        """How well the fit describes each observation. Releases up to 0.3.0 did not measure that."""
        obs, index = self.adata.obs, pd.Index(self.adata.obs_names, name="name")
        slots = [slot for slot in ("explained", "fit_pvalue") if f"{self.key}_{slot}" in obs.columns]
        return pd.DataFrame({slot: column(obs, f"{self.key}_{slot}").to_numpy() for slot in slots}, index)

    @property
    def counts(self) -> pd.DataFrame:
        """Each observation's count from each source."""
        if f"{self.key}_counts" not in self.adata.obsm:
            raise ValueError("--counts is for sources that were fitted to whole numbers. Save these with --shares.")
        return scores_table(self.adata, self.key, f"{self.key}_counts")

    @cached_property
    def shares(self) -> pd.DataFrame:
        """The main topic or source, and the shares; then the group at any other level, and the metadata."""
        adata, key = self.adata, self.key
        scores = np.asarray(adata.obsm[f"X_{key}"]) if self.is_fitted else np.zeros((adata.n_obs, 0))
        noun = component_noun(self.about).replace("component", "topic")
        index = pd.Index(adata.obs_names, name="name" if noun == "source" else "document")
        groups = {noun: strongest(np.nan_to_num(scores)) if scores.size else np.full(adata.n_obs, -1)}
        obs: Any = adata.obs
        if self.is_fitted and f"{key}_subtheme" in obs:
            topics, subtopics = obs[f"{key}_theme"], obs[f"{key}_subtheme"]
            if len(subtopics.cat.categories) > len(topics.cat.categories):
                groups = {"topic": group_numbers(topics), "subtopic": group_numbers(subtopics)}
        table = pd.DataFrame(unit_sums(scores), index).add_prefix(f"{noun}_")
        table.insert(0, noun, numbers_or_none(groups.pop(noun)))
        table = table.assign(**{name: numbers_or_none(each) for name, each in groups.items()})
        for name in (name for name in obs.columns if not str(name).startswith(f"{key}_")):
            table[f"{name} (metadata)" if name in table else name] = obs[name].array
        return table

    def shares_by(self, column: str, *, intervals: bool = False) -> pd.DataFrame:
        """The mean shares in each group."""
        return tl.shares_by(self.adata, column, key=self.key, intervals=intervals)

    @cached_property
    def wandering(self) -> pd.DataFrame | None:
        """The items or the clustered rows that often left their group in the resamples, worst first; if measured."""
        are_items = kind_of_scores(self.about) is Scales
        frame: Any = self.adata.var if are_items else self.adata.obs
        if f"{self.key}_stability" not in frame or not (are_items or f"{self.key}_cluster" in frame):
            return None
        groups = self.stored.fit.variable_groups() if are_items else group_numbers(frame[f"{self.key}_cluster"])
        names = pd.Index(self.stored.names if are_items else frame.index, name="item" if are_items else "name")
        columns = {component_noun(self.about): groups, "stability": frame[f"{self.key}_stability"].to_numpy()}
        table = pd.DataFrame(columns, names)
        return table[table["stability"] < FIRM].sort_values("stability", kind="stable")

    @property
    def about_wandering(self) -> str:
        """How many those are."""
        assert self.wandering is not None
        members = "items" if self.wandering.index.name == "item" else self.about.get("rows", "observations")
        noun = component_noun(self.about)
        return (
            f"When {count(self.about['rank'], noun)} were fitted to random halves of the data, "
            f"{len(self.wandering) or 'none'} of the {members} changed {noun} more than {1 - FIRM:.0%} of the time."
        )

    @property
    def profiles(self) -> pd.DataFrame:
        """A column for each source."""
        return self.stored.profiles()

    @property
    def loadings(self) -> pd.DataFrame:
        """Of the variables that were fitted, in their own order."""
        return in_given_order(self.stored)[self.stored.fitted]

    @property
    def sorted_loadings(self) -> pd.DataFrame:
        """By scale, and rounded."""
        return tl.loadings(self.adata, key=self.key, gene_symbols=self.gene_symbols)

    @cached_property
    def scales(self) -> pd.DataFrame:
        """Each scale's items and reliability."""
        return tl.scales(self.adata, key=self.key)

    def topics_with(self, *, sizes: bool) -> pd.DataFrame:
        """Each component's terms; the `sizes` of topics; and for themes their best documents and any parents."""
        is_fine = self.about.get("level") == "fine"
        index = pd.RangeIndex(len(self.terms), name="subtopic" if is_fine else "topic")
        table = pd.DataFrame({"terms": [", ".join(map(str, each)) for each in self.terms]}, index)
        if sizes:
            table.insert(0, "n_documents", self.shares.iloc[:, 0].value_counts().reindex(index, fill_value=0))
        if self.is_fitted and isinstance(self.stored.fit, Topics):
            table["documents"] = [", ".join(names) for names in self.documents]
        return table.assign(topic=self.about["parents"]) if is_fine else table


def with_intervals(shares: pd.DataFrame) -> pd.DataFrame:
    """The long table of `shares_by` as groups x topics, with cells such as '0.31 (0.25-0.37)'."""
    cells = [
        "" if np.isnan(row.share) else f"{row.share:.2f} ({row.low:.2f}-{row.high:.2f})" for row in shares.itertuples()
    ]
    n_topics = shares.index.get_level_values(1).nunique()
    groups = shares.index.get_level_values(0)[::n_topics]
    table = pd.DataFrame(np.reshape(cells, (-1, n_topics)), groups).add_prefix(f"{shares.index.names[1]}_")
    table.insert(0, "n", shares["n"].to_numpy()[::n_topics])
    return table
