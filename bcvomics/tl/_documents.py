"""Tables for a reader of topics."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_anndata
from ..core.answer.theme_summary import component_noun
from ..core.plan.options import whole_number
from ._select import column, obs_column
from ._stored_fit import about_scores, group_numbers, warn_if_superseded


def top_documents(adata: AnnData, n: int = 3, *, key: str = "bcv") -> pd.DataFrame:
    """The documents that show each topic, or subtopic, best: those whose words are nearest to its own.

    Many documents have a share of 1. They are ranked here by their cosine with the topic, and copies are listed once.

    Parameters
    ----------
    adata
        The corpus, after `aim="themes"` and :func:`factorize` or :func:`project`.
    n
        How many to list for each topic.
    key
        The name under which the scores were written.

    Returns
    -------
    pandas.DataFrame
        Indexed by document, with its `topic`, its `share` of that, and the cosine as `typicality`. Join it to your
        texts, or to `adata.obs`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(np.kron(np.eye(3), np.ones((20, 30)))))
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_documents(adata, 2)["topic"].tolist()
    [0, 0, 1, 1, 2, 2]
    """
    require_anndata(adata)
    about = about_scores(adata, key)
    if f"{key}_typicality" not in adata.obs.columns:
        if (about.get("model"), about.get("aim")) == ("nmf", "themes"):
            raise ValueError(
                "An earlier release stored these topics without their documents' typicality, so they need a refit. "
                f"Run bcv.tl.factorize(adata, key={key!r}) again."
            )
        raise ValueError(
            'There are no topics. Run bcv.tl.rank(adata, "nmf", aim="themes") and bcv.tl.factorize(adata).'
        )
    warn_if_superseded(adata, key)
    slot = "subtheme" if component_noun(about) == "subtopic" else "theme"
    table = best_documents(adata, key, slot, whole_number("n", n, 1))
    table.insert(1, "share", np.asarray(adata.obsm[f"X_{key}"])[table.pop("position"), table["topic"]])
    return table


def best_documents(adata: AnnData, key: str, slot: str, n: int) -> pd.DataFrame:
    """The `topic`, `typicality` and `position` of the most typical in each theme or subtheme."""
    topics, typicality = group_numbers(column(adata.obs, f"{key}_{slot}")), column(adata.obs, f"{key}_typicality")
    columns = {"topic": topics, "typicality": typicality.to_numpy(), "position": np.arange(len(topics))}
    table = pd.DataFrame(columns, pd.Index(adata.obs_names, name="document"))[topics >= 0]
    copies = (
        pd.DataFrame(np.asarray(adata.obsm[f"X_{key}"])[topics >= 0])
        .assign(cosine=typicality.to_numpy()[topics >= 0])
        .duplicated()
    )
    return (
        table[~copies.to_numpy()].sort_values(["topic", "typicality"], ascending=[True, False]).groupby("topic").head(n)
    )


def shares_by(adata: AnnData, groupby: str, *, key: str = "bcv") -> pd.DataFrame:
    """The mean share of each topic or source in each group, such as a year, an author or a cell type.

    Parameters
    ----------
    adata
        The data, after :func:`factorize` or :func:`project` with the model `"nmf"`.
    groupby
        The column of `.obs` that holds the groups. Documents without a value make a group of their own.
    key
        The name under which the scores were written.

    Returns
    -------
    pandas.DataFrame
        Groups x topics. Each row adds up to 1. Documents without any term are not counted.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(np.kron(np.eye(3), np.ones((20, 30)))))
    >>> adata.obs["half"] = ["first" if row < adata.n_obs / 2 else "second" for row in range(adata.n_obs)]
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.shares_by(adata, "half").shape
    (2, 3)
    """
    about = require_shares(adata, key)
    groups, scores = obs_column(adata, groupby, "groupby"), np.asarray(adata.obsm[f"X_{key}"])
    totals = scores.sum(axis=1, keepdims=True)
    shares = pd.DataFrame(scores / np.where(totals > 0, totals, np.nan))
    shares = shares.groupby(groups.reset_index(drop=True), observed=True, dropna=False).mean()
    return shares.rename_axis(index=groupby, columns=component_noun(about))


def require_shares(adata: AnnData, key: str) -> dict[str, Any]:
    """What is recorded of the scores under this name, if they can be read as shares."""
    require_anndata(adata)
    if (about := about_scores(adata, key)).get("model") != "nmf":
        raise ValueError(
            'Only the scores of model="nmf" or aim="sources" are shares. Run bcv.tl.rank with one of them, and then '
            "bcv.tl.factorize."
        )
    warn_if_superseded(adata, key)
    return about
