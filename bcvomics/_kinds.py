"""Tell what kind of data a matrix is and what its rows are, from its format, history, names and values."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ._anndata import RECIPE_KEY
from .core.checks.logs import LARGEST_LOG
from .core.checks.unlike import WIDEST_SCALE, Columns
from .core.checks.values import LEAST_INTENSITY, evenly, missing_codes
from .core.matrix import blocks
from .core.matrix.readers import open_reader
from .core.matrix.source import Source
from .core.mutations import is_catalogue
from .core.runtime.workers import Workers

_BY_STEP = {
    **dict.fromkeys(("vectorize", "from_counts", "tfidf"), "documents"),
    "recipe_responses": "people",
    **dict.fromkeys(("recipe_microarray", "recipe_clr"), "samples"),
}
_BY_FORMAT = {"10x|loom": "cells", "GEO|GDS|GCT|BIOM": "samples", "corpus|LDA-C|UCI": "documents", "answers": "people"}
_OF_CELLS = re.compile(r"cell[ _.]?(type|ontology).*|n_genes(_by_counts)?|n(count|feature)_rna|leiden|louvain", re.I)
_BY_NAME = {"[ACGT]{12}": "cells", r"^GSM\d+": "samples"}
# Few studies sequence more samples in bulk, or fewer single cells.
_MOST_SAMPLES = 300
# Bulk samples have at least so many reads, and few single cells do.
SHALLOWEST_SAMPLE = 500_000
_FEWEST_TERMS, _SHARE_OF_WORDS = 200, 0.9
_PROBE = re.compile(r".+_(at|st)|ILMN_\d+|A_\d+_P\d+|cg\d{8}|[a-z]{3}-(miR|let)-.*")
_GENE_ID = re.compile(r"ENS[A-Z]*[GT]\d{6}.*|FBgn\d+|WBGene\d+|AT[1-5]G\d{5}|[NX][MR]_\d+.*")
_SYMBOL = re.compile(r"[A-Z][A-Za-z]*[\dA-Z][\w.-]*|[A-Z][a-z]{2,5}|mt-.*")
_FEWEST_GENES, _MOST_ITEMS, _NAMES_READ, _CELLS_READ = 30, 500, 400, 4e6
# Single cells are many and shallow, and bulk samples deep.
_MANY_ROWS, _FEWEST_ARRAYS = 500, 6
# How many types the usual catalogues have: doublets, indels, and substitutions by context and strand.
_CATALOGUE_SIZES = (78, 83, 96, 192, 288, 384, 1536)


class Guess(NamedTuple):
    """The kinds that it could be, and what shows that, worded to follow "because"."""

    kinds: tuple[str, ...]
    reason: str


class Values(NamedTuple):
    """Some rows of a matrix."""

    table: np.ndarray

    @classmethod
    def of(cls, matrix: Any) -> "Values":
        """Evenly spaced ones."""
        source = Source(open_reader(matrix))
        rows = evenly(source.shape[0], int(np.clip(_CELLS_READ // source.shape[1], 20, 1000)))
        return cls(blocks.dense(source.gather([rows], Workers())[0]))

    @property
    def observed(self) -> np.ndarray:
        """The values that are not missing."""
        return self.table[np.isfinite(self.table)]

    @property
    def are_counts(self) -> bool:
        """Whether nearly all are whole numbers, and none is negative. Estimated counts have some fractions."""
        values = self.observed
        return (
            bool(values.min(initial=0) >= 0 and np.mean(values[values > 0] % 1 == 0) > 0.5) if values.any() else False
        )

    @property
    def are_logs(self) -> bool:
        """Whether genes with these values have been logged or scaled."""
        return not self.are_counts and bool(self.observed.max(initial=0) <= LARGEST_LOG)

    @property
    def zeros(self) -> float:
        """The share that is zero."""
        return float(np.mean(self.observed == 0))


def row_noun(adata: AnnData, usual: str | None = None) -> str:
    """'cells', 'samples', 'documents', 'people', or else the `usual` noun for the question, or 'observations'."""
    recipe, reading = (
        each if isinstance(each := adata.uns.get(key), Mapping) else {} for key in (RECIPE_KEY, "bcv_read")
    )
    if "rows" in reading:
        return str(reading["rows"])
    steps = np.asarray(recipe["steps"]["name"]).tolist() if "steps" in recipe else []
    if any(_OF_CELLS.fullmatch(str(name)) for name in adata.obs.columns) and adata.n_obs > _MOST_SAMPLES:
        return "cells"
    clues = [
        *(noun for name in adata.obs_names[:1] for form, noun in _BY_NAME.items() if re.search(form, str(name))),
        *(noun for formats, noun in _BY_FORMAT.items() if re.match(formats, str(reading.get("format")))),
        *(_BY_STEP[step] for step in steps if step in _BY_STEP),
        *("samples" if adata.n_obs <= _MOST_SAMPLES else "cells" for step in steps if step == "recipe_counts"),
        *(
            ["documents"]
            if adata.n_vars >= _FEWEST_TERMS and _are_words(adata.var_names[:: adata.n_vars // _FEWEST_TERMS])
            else []
        ),
        *([usual] if usual and (usual != "samples" or adata.n_obs <= _MOST_SAMPLES) else []),
    ]
    return clues[0] if clues else "observations"


def _are_words(names: Iterable[object]) -> bool:
    """Genes have capitals or digits, and items have numbers."""
    return bool(np.mean([str(name).isalpha() and str(name).islower() for name in names]) >= _SHARE_OF_WORDS)


def _sample(names: Sequence[Any]) -> list[str]:
    return [str(names[at]) for at in evenly(len(names), _NAMES_READ)]


def _share(names: list[str], pattern: re.Pattern[str]) -> float:
    return float(np.mean([pattern.fullmatch(name) is not None for name in names]))


def features_named(names: pd.Index) -> str | None:
    """'mutation types', 'probes', 'genes' or 'taxa', if the names are plainly those."""
    if len(names) < _FEWEST_GENES:
        return None
    if is_catalogue(names):
        return "mutation types"
    sample = _sample(names)
    if _share(sample, _PROBE) > 0.5:
        return "probes"
    if _share(sample, re.compile(r"[kd]__.*")) > 0.5:
        return "taxa"
    # Samples and items are numbered after a few stems, or are barcodes. Genes have hundreds of stems.
    stems = {re.sub(r"[\d_.-].*", "", name) for name in sample}
    are_symbols = (
        _share(sample, _SYMBOL) > 0.8
        and len(stems) > len(sample) / 2
        and _share(sample, re.compile(".*[ACGT]{10}.*")) < 0.5
    )
    are_numbered = np.mean([any(map(str.isdigit, name)) for name in sample]) > 0.3
    return "genes" if _share(sample, _GENE_ID) > 0.5 or (are_symbols and are_numbered) else None


def why_transposed(adata: AnnData, kind: str | None = None) -> str | None:
    """What shows that the observations are the columns, if anything does. `kind` is the user's word for the data."""
    if features_named(adata.var_names):
        return None
    if features := features_named(adata.obs_names):
        return f"Its rows are named as {features}"
    if _share(_sample(adata.var_names), re.compile(r"GSM\d+.*")) > 0.8:
        return "Its columns are named as GEO samples"
    if kind == "mutations" and adata.n_obs in _CATALOGUE_SIZES and adata.n_vars not in _CATALOGUE_SIZES:
        return f"It has {adata.n_obs:,} rows, as many as there are types of mutation"
    table = adata.X
    if kind in (None, "intensities") and isinstance(table, np.ndarray) and _are_arrays(table.T):
        return None if _are_measured(adata.var_names) else "Its columns agree on which rows are high, as samples do"
    return None


def guess(adata: AnnData, values: Values) -> Guess:
    """Of a matrix whose rows are the observations."""
    (m, n), features, rows = adata.shape, features_named(adata.var_names), row_noun(adata)
    form = str(adata.uns.get("bcv_read", {}).get("format"))
    if features == "mutation types":
        return Guess(("mutations",), "the variables are named as mutation types")
    if features == "taxa" or form == "BIOM":
        return Guess(("composition",), "the variables are taxa")
    if rows == "documents" and values.observed.min(initial=0) >= 0 and values.zeros > 0.5:
        return Guess(("documents",), "the values count words")
    if rows == "cells":
        return Guess(("cells",), "its format, barcodes or annotations are those of cells")
    if features is not None or form.startswith(("GEO", "GDS", "GCT")):
        return _of_genes(values, m, features or "genes or probes")
    table = values.table[:, :_MOST_ITEMS]
    columns = Columns(np.where(np.isin(table, missing_codes(table)), np.nan, table), None)
    if (
        n <= _MOST_ITEMS
        and columns.scale is not None
        and _share(_sample(adata.var_names), re.compile(r"rs\d+.*")) < 0.5
    ):
        reason = f"most variables are whole numbers from {columns.scale[0]:g} to {columns.scale[1]:g}"
        return Guess(("ratings",) if m > n else ("ratings", "matrix"), reason)
    if values.are_counts and values.zeros > 0.5 and n >= _FEWEST_GENES and _are_words(_sample(adata.var_names)):
        return Guess(("documents",), "the values count words")
    if values.are_counts:
        return Guess(_that_fit(values), "the values are counts, and the names do not say of what")
    if _are_arrays(values.table):
        return Guess(("intensities",), "the values are in the range of logs, and the rows agree on which are high")
    # Columns that a row of labels puts in groups are often samples.
    var: Any = adata.var
    is_long_enough = m > _MOST_ITEMS or any(1 < labels.nunique() <= n / 2 for _, labels in var.items())
    if is_long_enough and m > 3 * n and _agree(columns) and not _are_measured(adata.var_names):
        reason = "its columns agree on which rows are high, as samples do on genes"
        return Guess(_that_fit(values), reason)
    if n >= _FEWEST_GENES and _are_smooth(values.table):
        reason = "the values change smoothly from one variable to the next"
        return Guess(("spectra",) if _are_measured(adata.var_names) else ("spectra", "matrix"), reason)
    if n > _MOST_ITEMS:
        reason = "there are many measurements, and the names do not say of what"
        return Guess(_that_fit(values), reason)
    return Guess(("matrix",), "nothing in its names or values points to a special kind")


def _of_genes(values: Values, m: int, features: str) -> Guess:
    depth, zeros = float(np.median(np.nansum(values.table, axis=1))), values.zeros
    if features == "probes" or (zeros < 0.001 and not values.are_counts and m < _MANY_ROWS):
        return Guess(("intensities",), f"the variables are {features}, measured on a continuous scale")
    if not values.are_counts:
        if m >= _MANY_ROWS and zeros > 0.5:
            return Guess(("cells",), f"there are {m:,} rows of genes, with mostly zeros")
        return Guess(("cells", "counts", "intensities"), "the variables are genes, with values that are not raw counts")
    reason = f"there are {m:,} rows of gene counts, which typically add up to {depth:,.0f}"
    # Cells and bulk counts are prepared and counted alike, so only the word for a row is at stake.
    if depth < SHALLOWEST_SAMPLE and (m > _MOST_SAMPLES or zeros > 0.5):
        return Guess(("cells",), reason)
    # Rounded intensities have a background, and no zeros.
    return Guess(("counts",) if values.observed.min() < LEAST_INTENSITY else ("counts", "intensities"), reason)


def _that_fit(values: Values) -> tuple[str, ...]:
    """Every kind that can have such values."""
    amounts = ("counts", "composition", "mutations", "documents") if values.observed.min(initial=0) >= 0 else ()
    ratings = ("ratings",) if values.are_counts and values.observed.max() <= WIDEST_SCALE else ()
    return ("cells", *amounts, "intensities", "spectra", *ratings, "matrix")


def _are_arrays(table: np.ndarray) -> bool:
    """Whether the rows are like log intensities: long, positive, alike in their highs and lows, and not smooth."""
    m, n = table.shape
    if m < _FEWEST_ARRAYS or n <= max(_MOST_ITEMS, 3 * m) or table.dtype.kind != "f":
        return False
    values = Values(table[evenly(m, _NAMES_READ), :_NAMES_READ])
    if not values.observed.size or values.observed.min() <= 0 or not values.are_logs:
        return False
    # Measurements of people agree less than arrays do, and each has a level of its own.
    samples = Columns(values.table.T, None)
    return _agree(samples, 0.8) and samples.mean.std() < np.median(samples.sd) / 2 and not _are_smooth(values.table)


def _agree(columns: Columns, correlation: float = 0.6) -> bool:
    return bool(np.median(columns.standardised.T @ columns.standardised) > correlation) and columns.width > 2


def _are_smooth(table: np.ndarray) -> bool:
    deviations = np.nan_to_num(table - np.nan_to_num(table).mean(axis=0))
    return bool(np.sum(np.diff(deviations, axis=1) ** 2) < 0.25 * np.sum(deviations**2))


def _are_measured(names: pd.Index) -> bool:
    """Whether the names are numbers, such as wavelengths, and not mere positions."""
    numbers = pd.to_numeric(pd.Series(np.asarray(names, dtype=object)), errors="coerce")
    return bool(numbers.notna().all()) and not (numbers.iloc[0] in (0, 1) and (numbers.diff()[1:] == 1).all())
