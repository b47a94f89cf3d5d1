"""`bcvomics apply`: score new data by the fit in a file."""

import shlex
from argparse import Namespace
from collections.abc import Mapping

import numpy as np
from anndata import AnnData

from .. import tl
from .._anndata import stored_name
from ..core.aims import component_noun
from ..core.notices import count
from ..io import holds_a_matrix, read
from ..pp._steps import recorded_steps
from ..tl._stored_fit import about_scores, group_numbers, scores_table
from ..tl._tables import numbers_or_none
from . import _loading
from ._findings import Findings
from ._sources import counts_table
from ._topics import shares_table
from ._values import flag, given

_SLOTS = {"topic": "theme", "subtopic": "subtheme", "cluster": "cluster"}


def findings(arguments: Namespace) -> tuple[AnnData, str, Findings]:
    """The new data with its scores, their name, and what to show of them."""
    key, threads = arguments.key, given(arguments, ("n_jobs", "progress"))
    reference = read(arguments.fit, backed=_loading.is_large(arguments.fit.expanduser()))
    if f"{key}_factors" not in reference.uns:
        if key not in reference.uns:
            raise ValueError(
                f"{arguments.fit.name} holds no fit under {key!r}. Make one with bcvomics rank or bcvomics topics, and "
                "--output; or pass its --key-added as --key."
            )
        tl.factorize(reference, key=key, **threads)
    new, name = _new_data(reference, arguments), getattr(arguments, "key_added", key)
    if "color" in arguments and stored_name(arguments.color, new.obs.columns) not in (
        *new.obs.columns,
        *(f"{name}_{slot}" for slot in _SLOTS.values()),
    ):
        remedy = f" Pass --annotations {shlex.quote(arguments.color)} too." if arguments.color in new.var_names else ""
        raise ValueError(f"--color names {arguments.color!r}, which is no annotation of the new data.{remedy}")
    if "shares" in arguments and about_scores(reference, key)["model"] != "nmf":
        others = [
            f"--key {shlex.quote(entry.removesuffix('_factors'))}"
            for entry, record in reference.uns.items()
            if entry.endswith("_factors") and isinstance(record, Mapping) and str(record.get("model")) == "nmf"
        ]
        remedy = f"For the file's other fit, pass {' or '.join(others)}." if others else "Save these with --scores."
        raise ValueError(f"Only the scores of --model nmf are shares. {remedy}")
    tl.project(new, reference, key=key, key_added=name, **threads)

    about, table = about_scores(new, name), scores_table(new, name)
    rows, noun = about.get("rows", "observations"), component_noun(about)
    fields = {entry: about[entry] for entry in ("model", "aim", "rank", "n_matched", "n_variables")}
    rows = rows if new.n_obs > 1 else "row"
    lines = [
        f"Scored {new.n_obs:,} {rows} on {count(about['rank'], noun)} of {arguments.fit.name}",
        f"  matched     {about['n_matched']:,} of the fit's {about['n_variables']:,} variables",
    ]
    if noun in _SLOTS:
        codes = group_numbers(new.obs[f"{name}_{_SLOTS[noun]}"])
        table.insert(0, noun, numbers_or_none(codes))
        fields["sizes"] = np.bincount(codes[codes >= 0], minlength=about["rank"])
        lines.append(
            "  sizes       " + ", ".join(f"{size:,} in {noun} {at}" for at, size in enumerate(fields["sizes"]))
        )
    if not (arguments.json or any(given(arguments, ("output", "plot", "scores", "shares", "counts")).values())):
        lines.append(f"To save the scores, pass {flag('scores')} FILE.csv or {flag('output')} FILE.h5ad.")
    tables = {"scores": table} | ({"shares": shares_table(new, name)} if "shares" in arguments else {})
    return new, name, Findings(lines, fields | {"n_obs": new.n_obs}, tables | counts_table(new, name, arguments))


def _new_data(reference: AnnData, arguments: Namespace) -> AnnData:
    """Documents, if the reference was counted from such and this is no matrix; otherwise as for `rank`."""
    steps = {step.name: step for step in recorded_steps(reference)}
    if "vectorize" in steps and not holds_a_matrix(arguments.path.expanduser()):
        return _loading.documents_like(reference, arguments)
    if "column" in arguments:
        raise ValueError("--column is for documents, and this is read as a matrix. Leave it out.")
    key = list(steps["recipe_responses"].constants.get("key", ())) if "recipe_responses" in steps else []
    return _loading.read_matrix(arguments, key if not all(option.lstrip("-").isdecimal() for option in key) else None)
