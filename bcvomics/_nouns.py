"""What an object's rows are called, as far as its history and its annotations tell."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from ._anndata import RECIPE_KEY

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


def row_noun(adata: AnnData, usual: str | None = None) -> str:
    """'cells', 'samples', 'documents', 'people', or else the `usual` noun for the question, or 'observations'."""
    recipe, reading = (
        each if isinstance(each := adata.uns.get(key), Mapping) else {} for key in (RECIPE_KEY, "bcv_read")
    )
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
