"""Score new observations by a fit to others."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_key, require_writable, stored_name
from ..core import projection
from ..core.notices import Notice, announce, logger, some, to_json, use
from ..core.plan.docstrings import with_shared_docs
from ..core.plan.options import boolean, make_workers
from ..core.prepare.terms import Terms
from ..core.result import FORMAT_VERSION
from ._new_rows import new_rows
from ._select import column
from ._stored_fit import StoredFit, clear_fit, stored_fit, write_scores


@with_shared_docs
def project(
    new: AnnData,
    reference: AnnData,
    *,
    key: str = "bcv",
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give new cells, samples, documents or people their scores under the reference's fit.

    Variables are matched by name, and at least half of the fit's must be there. If the reference went through a recipe
    and `new` did not, it is applied with the reference's constants. Each observation is scored on its own.
    See :doc:`new-data`.

    Parameters
    ----------
    new
        The data to score: in memory, backed, or lazy. Its matrix is never modified or loaded.
    reference
        The data after :func:`factorize`.
    key
        The name under which the reference's factors were written.
    key_added
        The name under which to write, called `name` below. `None` uses `key`.
    {threads}
    copy
        Return a modified copy instead of writing to `new`.

    Returns
    -------
    AnnData or None
        The copy, if `copy`. These are written:

        - `.obsm["X_name"]`: the scores.
        - `.obsm["name_counts"]` for sources in counts.
        - `.obs["name_cluster"]` for k-means, and for topics `"name_theme"`, `"name_subtheme"` and `"name_typicality"`.
        - `.uns["name_projection"]`: `model`, `aim`, `rank`, and `n_matched` of the fit's `n_variables`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> reference, new = adata[:250].copy(), adata[250:].copy()
    >>> bcv.tl.rank(reference)
    >>> bcv.tl.factorize(reference)
    >>> bcv.tl.project(new, reference)
    >>> new.obsm["X_bcv"].shape
    (50, 5)
    """
    if not isinstance(new, AnnData):
        raise TypeError(f"new must be an AnnData, not {type(new).__name__}. Wrap it with anndata.AnnData(new).")
    require_writable(new, copy=boolean("copy", copy))
    require_key(name := key if key_added is None else key_added)
    workers, stored = make_workers(n_jobs, progress), stored_fit(reference, key)
    if stored.lacks:
        refit = f"Run bcv.tl.factorize(reference, key={key!r}) again."
        raise ValueError(f"An earlier release stored this fit without {stored.lacks}, so it needs a refit. {refit}")
    rows, terms, params = new_rows(new, reference, stored), stored.fit.terms, stored.params
    covariates = None if terms is None else pd.DataFrame(dict(_covariates(new, terms)))
    with closing(rows.source.reader):
        fit = stored.fit.on(rows.variables)
        placed, about_values = projection.score_new(fit, rows.source, covariates, workers, rows.prepared)
    notices: list[Notice] = [*rows.notices, *about_values]
    announce(notices)

    new = new.copy() if copy else new
    if not _has_the_fit(new, name, stored):
        clear_fit(new, name)
    of_the_run = {entry: params[entry] for entry in ("model", "aim", "rows") if entry in params}
    new.uns[f"{name}_projection"] = of_the_run | {
        "rank": fit.rank,
        **({"level": stored.level} if stored.level else {}),
        "n_matched": len(rows.variables),
        "n_variables": int(params["shape"][1]),
        "notices": to_json(notices),
        "format_version": FORMAT_VERSION,
    }
    write_scores(new, name, fit, placed)
    logger.info(
        "Matched %d of the fit's %d variables. Stored .obsm[%r]", len(fit.loadings), params["shape"][1], f"X_{name}"
    )
    return new if copy else None


def _covariates(new: AnnData, terms: Terms) -> Iterator[tuple[str, pd.Series]]:
    for name in terms.names:
        if (key := stored_name(name, new.obs.columns)) not in new.obs.columns:
            in_file = f" If it is among the variables, read them with {use(annotations=[name])}."
            raise ValueError(
                f"The fit removes the effect of {name!r}, which is not a column of the new .obs. It has: "
                f"{some(list(new.obs.columns), 20) or 'none'}. Add it; a value that the reference never had gets the "
                "average effect." + (in_file if name in new.var_names else "")
            )
        yield name, column(new.obs, key).reset_index(drop=True)


def _has_the_fit(new: AnnData, name: str, stored: StoredFit) -> bool:
    """Whether `new` is the reference or a part of it, whose fit may then stay beside the scores."""
    own = stored_fit(new, name, is_used=False).fit if f"{name}_factors" in new.uns else None
    return own is not None and np.array_equal(own.loadings, stored.fit.loadings)
