"""The tables of a stored fit, which the shell saves and the report shows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.aims import component_noun
from ..core.aims.scales.fit import Scales
from ..core.aims.topics.fit import Topics
from ..core.models.base import UNASSIGNED, strongest, unit_sums
from ..core.notices import count
from ..core.result import FIRM
from . import _tables
from ._select import column
from ._stored_fit import StoredFit, about_scores, group_numbers, kind_of_scores, stored_fit
from ._tables import in_given_order, leading_names, numbers_or_none

N_TERMS = 8
# The components that are groups of rows, and the slot of `.obs` that has each row's.
GROUP_SLOTS = {"topic": "theme", "subtopic": "subtheme", "cluster": "cluster"}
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
        """What is known of the scores, also of those that were projected. `rows` says what the observations are."""
        return {"rows": "observations"} | (about_scores(self.adata, self.key) if self.is_fitted else {})

    @property
    def noun(self) -> str:
        """What a component is called."""
        return component_noun(self.about)

    @cached_property
    def terms(self) -> list[list[str]]:
        """Each component's leading variables."""
        return leading_names(self.stored.fit, self.stored.names, self.n_terms) if self.is_fitted else []

    @cached_property
    def documents(self) -> list[list[str]]:
        """The names of the documents that show each topic best."""
        best = _tables.top_documents(self.adata, key=self.key)
        return [best.index[best["topic"] == topic].tolist() for topic in range(self.stored.fit.rank)]

    def _by_row(self, values: Any) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(values), pd.Index(self.adata.obs_names, name="name")).add_prefix(f"{self.noun}_")

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each observation."""
        return self._by_row(self.adata.obsm[f"X_{self.key}"] if self.is_fitted else np.zeros((self.adata.n_obs, 0)))

    @property
    def counts(self) -> pd.DataFrame:
        """Each observation's count from each source."""
        if f"{self.key}_counts" not in self.adata.obsm:
            raise ValueError("--counts is for sources that were fitted to whole numbers. Save these with --shares.")
        return self._by_row(self.adata.obsm[f"{self.key}_counts"])

    @property
    def mean_shares(self) -> np.ndarray:
        """Each source's, over the observations."""
        return np.nanmean(np.asarray(self.adata.obsm[f"X_{self.key}"]), axis=0)

    @cached_property
    def groups(self) -> np.ndarray:
        """Each observation's topic or cluster, or else its strongest component."""
        if self.noun in GROUP_SLOTS and (name := f"{self.key}_{GROUP_SLOTS[self.noun]}") in self.adata.obs.columns:
            return group_numbers(column(self.adata.obs, name))
        return strongest(self.scores.fillna(0).to_numpy()) if self.is_fitted else np.full(self.adata.n_obs, UNASSIGNED)

    @property
    def sizes(self) -> np.ndarray:
        """The number of observations in each of those groups."""
        return np.bincount(self.groups[self.groups != UNASSIGNED], minlength=self.scores.shape[1])

    @property
    def row_fit(self) -> pd.DataFrame:
        """How well the fit describes each observation. Releases up to 0.3.0 did not measure that."""
        obs, index = self.adata.obs, pd.Index(self.adata.obs_names, name="name")
        slots = [slot for slot in ("explained", "fit_pvalue") if f"{self.key}_{slot}" in obs.columns]
        return pd.DataFrame({slot: column(obs, f"{self.key}_{slot}").to_numpy() for slot in slots}, index)

    @property
    def shares(self) -> pd.DataFrame:
        """The main topic or source, and the shares; then the group at any other level, and the metadata."""
        key, noun = self.key, self.noun.replace("component", "topic")
        index = pd.Index(self.adata.obs_names, name="name" if noun == "source" else "document")
        table = pd.DataFrame(unit_sums(self.scores.to_numpy()), index).add_prefix(f"{noun}_")
        table.insert(0, noun, numbers_or_none(self.groups))
        obs: Any = self.adata.obs
        if self.is_fitted and f"{key}_subtheme" in obs:
            levels = {level: obs[f"{key}_{GROUP_SLOTS[level]}"] for level in ("topic", "subtopic")}
            if len(levels["subtopic"].cat.categories) > len(levels["topic"].cat.categories):
                table = table.assign(**{level: numbers_or_none(group_numbers(each)) for level, each in levels.items()})
        for name in (name for name in obs.columns if not str(name).startswith(f"{key}_")):
            table[f"{name} (metadata)" if name in table else name] = obs[name].array
        return table

    @cached_property
    def wandering(self) -> pd.DataFrame | None:
        """The items or the clustered rows that often left their group in the resamples, worst first; if measured."""
        are_items = kind_of_scores(self.about) is Scales
        frame: Any = self.adata.var if are_items else self.adata.obs
        if f"{self.key}_stability" not in frame or not (are_items or self.noun == "cluster"):
            return None
        groups = self.stored.fit.variable_groups() if are_items else self.groups
        names = pd.Index(self.stored.names if are_items else frame.index, name="item" if are_items else "name")
        table = pd.DataFrame({self.noun: groups, "stability": frame[f"{self.key}_stability"].to_numpy()}, names)
        return table[table["stability"] < FIRM].sort_values("stability", kind="stable")

    @property
    def about_wandering(self) -> str:
        """How many those are."""
        table = self.wandering
        assert table is not None
        members = "items" if table.index.name == "item" else self.about["rows"]
        return (
            f"When {count(self.about['rank'], self.noun)} were fitted to random halves of the data, "
            f"{len(table) or 'none'} of the {members} changed {self.noun} more than {1 - FIRM:.0%} of the time."
        )

    @property
    def profiles(self) -> pd.DataFrame:
        """The loadings of the variables that were fitted, with a column for each source."""
        table = pd.DataFrame(self.stored.fit.loadings, pd.Index(self.stored.names, name="variable"))
        return table[self.stored.fitted].add_prefix("source_")

    @property
    def loadings(self) -> pd.DataFrame:
        """Of the variables that were fitted, in their own order."""
        return in_given_order(self.stored)

    @property
    def sorted_loadings(self) -> pd.DataFrame:
        """By scale, and rounded."""
        return _tables.loadings(self.adata, key=self.key, gene_symbols=self.gene_symbols)

    @cached_property
    def scales(self) -> pd.DataFrame:
        """Each scale's items and reliability."""
        return _tables.scales(self.adata, key=self.key)

    def topics_with(self, *, sizes: bool) -> pd.DataFrame:
        """Each component's terms; the `sizes` of topics; and for themes their best documents and any parents."""
        is_fine = self.about.get("level") == "fine"
        index = pd.RangeIndex(len(self.terms), name="subtopic" if is_fine else "topic")
        table = pd.DataFrame({"terms": list(map(", ".join, self.terms))}, index)
        if sizes:
            table.insert(0, "n_documents", self.sizes)
        if self.is_fitted and isinstance(self.stored.fit, Topics):
            table["documents"] = list(map(", ".join, self.documents))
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
