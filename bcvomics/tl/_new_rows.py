"""Find in new data the matrix that answers to the reference's, and make its rows ready for the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import WHITENING_KEY, layer_matrix, layer_names, whitened_scales
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.matrix.containers import open_reader
from ..core.matrix.source import Source
from ..core.models.topics.fit import Topics
from ..core.notices import Notice, alert, some
from ..pp._replay import Replay, matches
from ..pp._steps import Step, recorded_steps
from ._history import undone
from ._stored_fit import StoredFit

_LEAST_MATCHED = 0.5


@dataclass(frozen=True)
class NewRows:
    """A source, and what turns its blocks into rows of the fit's variables at `variables`."""

    source: Source
    replay: Replay
    columns: np.ndarray
    variables: np.ndarray
    notices: list[Notice]

    def prepared(self, block: Block) -> Block:
        """A block of the source as the fit takes it."""
        return blocks.columns(self.replay(block), self.columns)


def new_rows(new: AnnData, reference: AnnData, stored: StoredFit) -> NewRows:
    """Nothing of a matrix on disk is read yet."""
    (matrix, names), params = _matrix(new, reference, stored), stored.params
    is_prepared = params.get("layer") is not None or params.get("obsm") is not None or params.get("use_raw")
    steps, notices = ([], []) if is_prepared else _steps_to_take(new, reference)
    if names is None:
        names = _by_stem(new, reference) if params.get("obsm") is None else np.arange(matrix.shape[1]).astype(str)
    replay, fitted = Replay.of(steps, names, reference.var_names), np.flatnonzero(stored.fitted)
    columns, at = matches(replay.names, stored.names[fitted])
    notices += _about_matching(fitted[at], stored, names, is_corpus=isinstance(stored.fit, Topics) or "stem" in new.var)
    if steps and getattr(matrix, "dtype", np.dtype(float)).kind in "OU":
        # Letters are no matrix until they are scored.
        matrix, steps = replay(np.asarray(matrix)), []
    if steps:
        return NewRows(Source(open_reader(matrix)), replay, columns, fitted[at], notices)
    source = Source(open_reader(matrix, None if len(columns) == matrix.shape[1] else columns))
    return NewRows(source, Replay([], replay.names), np.arange(len(columns)), fitted[at], notices)


def _matrix(new: AnnData, reference: AnnData, stored: StoredFit) -> tuple[Any, Any]:
    """The matrix, and its columns' names unless they are those of `.var` or mere positions."""
    layer, obsm, raw = stored.params.get("layer"), stored.params.get("obsm"), new.raw
    if obsm is not None:
        if obsm not in new.obsm:
            raise ValueError(f"The fit is of .obsm[{obsm!r}], which the new data lacks. Put the same embedding there.")
        names = getattr(embedding := new.obsm[obsm], "columns", None)
        if names is None and embedding.shape[1] != len(stored.names):
            raise ValueError(f"The new .obsm[{obsm!r}] has {embedding.shape[1]} columns, not {len(stored.names)}.")
        return embedding, names
    if stored.params.get("use_raw") and raw is not None:
        return raw.X, raw.var_names
    # A whitened fit takes the values from before pp.whiten, and scales them in its own way.
    takes_original = stored.fit.noise_scale is not None or whitened_scales(reference, layer) is None
    if takes_original and whitened_scales(new, layer) is not None:
        return layer_matrix(new, new.uns[WHITENING_KEY]["original"]), None
    if layer is None or layer in layer_names(new):
        return layer_matrix(new, layer), None
    # Data that has been through no recipe still has in .X what the reference's recipe moved to a layer.
    if not recorded_steps(new) and layer in [step.layer for step in recorded_steps(reference) if step.layer][:1]:
        return layer_matrix(new, None), None
    raise ValueError(
        f"The fit is of the layer {layer!r}, which the new data lacks. If its .X holds the same kind of values, set "
        f"new.layers[{layer!r}] = new.X."
    )


def _by_stem(new: AnnData, reference: AnnData) -> np.ndarray:
    """The variables' names. A term is named after its commonest word, which may be another in the reference."""
    names = np.asarray(new.var_names, dtype=object).copy()
    if "stem" in new.var.columns and "stem" in reference.var.columns:
        own, theirs = matches(new.var["stem"], reference.var["stem"])
        names[own] = reference.var_names[theirs]
    return names


def _steps_to_take(new: AnnData, reference: AnnData) -> tuple[list[Step], list[Notice]]:
    """The reference's steps that the new data has not been through, and a notice of any that it took otherwise."""
    theirs, own = ([] if undone(each) else [s for s in recorded_steps(each) if s.layer] for each in (reference, new))
    if [step.name for step in own] != [step.name for step in theirs[: len(own)]]:
        raise ValueError(
            f"The new data went through {some([step.name for step in own])}, and the reference through "
            f"{some([step.name for step in theirs]) or 'no recipe'}. Give it as it was before, in .layers"
            f"[{own[0].layer!r}]: the reference's recipe is then applied."
        )
    if forgotten := [step.name for step in theirs[len(own) :] if not step.constants]:
        raise ValueError(
            f"An earlier release ran {some(forgotten)} on the reference, and kept none of its constants. Run it again "
            "on the reference's raw data, and refit."
        )
    differing = [mine for mine, step in zip(own, theirs, strict=False) if not mine.has_constants_of(step)]
    notices = [
        alert(
            "other_constants",
            f"The new data went through {step.name} on its own, so its values are not quite on the reference's scale. "
            f"Give it unprepared. In Python, set new.X = new.layers[{step.layer!r}].copy().",
        )
        for step in differing
    ]
    return theirs[len(own) :], notices


def _about_matching(found: np.ndarray, stored: StoredFit, names: Any, *, is_corpus: bool) -> list[Notice]:
    """A few documents use few of the terms, and that is no gap."""
    n_fitted = int(stored.params["shape"][1])
    lacking = pd.Index(stored.names[np.setdiff1d(np.flatnonzero(stored.fitted), found)])
    facts = f"{len(found):,} of the fit's {n_fitted:,} variables are in the new data"
    if len(found) < _LEAST_MATCHED * (min(n_fitted, len(names)) if isinstance(stored.fit, Topics) else n_fitted):
        remedy = (
            f"The fit has names such as {some(list(stored.names[stored.fitted][:3]))}, and the new data "
            f"{some(list(names[:3]))}. Name them alike, and check whether the file needs transpose=True."
        )
        if 2 * len(found) > len(names):
            remedy = "Give it more of them, or fit the reference to those that both have, with mask_var."
        if is_corpus:
            remedy = "Count the new documents with like=reference."
        raise ValueError(f"Only {facts}, and scoring takes half of them. {remedy}")
    if len(found) == n_fitted:
        return []
    fate = "count as not used" if isinstance(stored.fit, Topics) else "are taken as missing values"
    text = f"{facts}. The other {n_fitted - len(found):,} ({some(list(lacking)) or 'gone from the reference'}) {fate}."
    return [alert("missing_variables", text, concerns=lacking)]
