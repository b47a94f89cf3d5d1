"""What to do with each kind of data, as the options of `rank` or `topics`."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from .._anndata import RECIPE_KEY, layer_names
from ._kinds import Seen
from ._values import given

# Whoever sets one of these has chosen the analysis.
_OF_A_METHOD = ("aim", "folds", "residual", "loss", "whiten", "rotate", "rule", "tfidf", "obsm")
_AIMS = {"spectra": "sources", "mutations": "sources", "ratings": "themes", "documents": "themes"}
_FEWEST_FOR_SOURCES, _FLOOR = 8, 1


class Plan(NamedTuple):
    """The options that prepare the data, those of each question by its key, and what was assumed for them."""

    preparation: dict[str, Any]
    questions: dict[str, dict[str, Any]]
    assumed: list[str]


def plan(kind: str, seen: Seen | None, arguments: Namespace) -> Plan:
    """The user's own flags are laid over this."""
    main: dict[str, Any] = {"model": "nmf"} if kind == "documents" else {}
    if getattr(arguments, "aim", None) == "sources":
        return Plan({}, {"bcv": {}}, [])
    preparation, linear, assumed = ({}, None, []) if seen is None else _preparation(kind, seen, arguments)
    aim = _AIMS.get(kind, "predict" if kind in ("matrix", "composition") else "detect")
    has_other_model = getattr(arguments, "model", None) not in (
        None,
        "nmf" if aim == "sources" else main.get("model", "pca"),
    )
    if has_other_model or given(arguments, _OF_A_METHOD):
        return Plan(preparation, {"bcv": main}, assumed)
    questions = {"bcv": main | ({} if aim == "predict" else {"aim": aim})}
    if seen and linear and seen.adata.n_obs >= _FEWEST_FOR_SOURCES and not given(arguments, ("covariates", "model")):
        questions["sources"] = {"aim": "sources", **linear}
    return Plan(preparation, questions, assumed)


def _preparation(
    kind: str, seen: Seen, arguments: Namespace
) -> tuple[dict[str, Any], dict[str, Any] | None, list[str]]:
    """The recipe; where the values on a linear scale are after it, if sources are worth counting; and why."""
    adata, values = seen
    if kind not in ("cells", "counts", "intensities", "composition") or given(arguments, ("recipe", "obsm")):
        return {}, None, []
    # Sources weight the genes themselves, and do better with all of them.
    genes, low = {"mask_var": None}, values.observed.min(initial=np.inf)
    has_recipe = RECIPE_KEY in adata.uns and not given(arguments, ("layer", "use_raw"))
    if has_recipe or (low < 0 if kind == "composition" else values.are_logs and not getattr(arguments, "log", False)):
        layer = next((name for name in ("counts", "intensities") if name in layer_names(adata)), None)
        assumed = "The values were taken as logged or scaled already, and left as they are."
        return (
            {},
            {"layer": layer, **genes} if layer and not given(arguments, ("layer", "use_raw")) else None,
            [assumed],
        )
    if kind == "composition":
        return {"recipe": "clr"}, None, []
    if kind != "intensities":
        return {"recipe": "counts"}, {"layer": "counts", **genes}, []
    linear = None if low < 0 else {"layer": "intensities", **genes}
    if low > 0 or "floor" in arguments:
        return {"recipe": "microarray"}, linear, []
    assumed = f"Values of 0 or less have no log, so all below {_FLOOR} were raised to it."
    return {"recipe": "microarray", "floor": _FLOOR}, linear, [f"{assumed} If 0 means not measured, pass --missing 0."]
