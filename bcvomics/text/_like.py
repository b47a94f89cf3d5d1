"""The settings with which a reference was counted, for counting more documents in the same way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import require_anndata
from ..core.notices import named
from ..pp._steps import Step, recorded_steps
from ._words import stop_list

DEFAULTS: dict[str, Any] = {
    "stop_words": "english",
    "stemmer": "porter",
    "min_df": 2,
    "max_df": 1.0,
    "keep_markup": False,
}
_FUNCTION = "a function"


def as_constants(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in types that a file can hold. Of a function it can hold only that there was one."""
    words = np.array(sorted(stop_list(settings["stop_words"])), dtype=object)
    functions = {
        name: _FUNCTION if callable(each := settings[name]) else each or "" for name in ("stemmer", "tokenizer")
    }
    passages = {} if settings.get("passages") is None else {"passages": settings["passages"]}
    return {**{name: settings[name] for name in DEFAULTS}, **functions, "stop_words": words, **passages}


def settings_of(reference: AnnData, given: Mapping[str, Any]) -> tuple[dict[str, Any], Step | None]:
    """The reference's settings, which any that were `given` must agree with; and its tf-idf step, if it has one."""
    require_anndata(reference)
    steps = {step.name: step for step in recorded_steps(reference)}
    if "vectorize" not in steps or "stem" not in reference.var.columns:
        raise ValueError(
            "The reference was not counted by bcv.text.vectorize, so its rule for words is unknown. Count the new "
            "documents with the same tool, and wrap them with bcv.text.from_counts."
        )
    if not (stored := steps["vectorize"].constants):
        again = "Run bcv.text.vectorize on its documents again, and refit."
        raise ValueError(f"An earlier release counted the reference, and kept none of its settings. {again}")
    asked, settings = as_constants(given), dict(stored)
    for name in ("stemmer", "tokenizer"):
        if stored[name] == _FUNCTION and not callable(given[name]):
            raise ValueError(f"The reference was counted with a function as {named(name)}. Pass it again.")
        settings[name] = given[name] if stored[name] == _FUNCTION else stored[name] or None
    defaults: dict[str, Any] = {**DEFAULTS, "tokenizer": None, "tfidf": False}
    for name, default in defaults.items():
        agrees = "tfidf" in steps if name == "tfidf" else np.array_equal(asked[name], stored[name])
        if not agrees and not np.array_equal(given[name], default):
            raise ValueError(f"{named(name)} differs from the reference's, which `like` uses. Leave it out.")
    return settings, steps.get("tfidf")
