"""`bcvomics rank --surrogates`: the hidden factors of a study, and the design matrix that holds them."""

from typing import Any

from anndata import AnnData

from .. import tl
from ..core.option_table import options_in
from ..tl._select import covariate_frame
from ._loading import OF_RECIPES, READING
from ._outputs import Output, result_fields
from ._shell import Given

_PASSED_ON = ("covariates", "max_rank", "random_state", "layer", "mask_var", "mask_obs", *options_in("threads"))
_OF_FILES = ("path", "backed", "design", "plot", "curve", "output", "key_added", "json", "overwrite")


def check(given: Given) -> None:
    """Refuse the flags that have no meaning with --surrogates, or without it."""
    if "surrogates" not in given:
        given.refuse(["design"], "needs --surrogates, with the column that will be tested. Add that, or leave it out.")
        return
    usual = [name for name, value in (("model", "pca"), ("aim", "detect")) if given.get(name) == value]
    others = given.keys() - {"surrogates", *usual, *_PASSED_ON, *_OF_FILES, *READING, *OF_RECIPES}
    given.refuse(others, "does not go with --surrogates. Leave one of them out.")
    given["key_added"] = "sv" if given["key_added"] == "bcv" else given["key_added"]


def estimated(adata: AnnData, given: Given) -> Output:
    """Store the surrogates, and return all but their summary."""
    key = given["key_added"]
    covariate_frame(adata, given["surrogates"], "surrogates")
    tl.surrogates(adata, given["surrogates"], key_added=key, **given.among(*_PASSED_ON))
    stored: Any = adata.obsm[f"{key}_design"]
    result, design = tl.result(adata, key), stored.dropna().rename_axis("sample")
    lines = [] if given.among("design", "output") else ["To save the design matrix, pass --design FILE.csv."]
    return Output(lines, result_fields(result), {"curve": result.to_frame(), "design": design})
