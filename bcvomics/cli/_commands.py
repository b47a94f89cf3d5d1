"""What each command does: check its flags, load, choose the rank, list and save."""

import json
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import tl
from .._anndata import in_memory, require_key, stored_name
from .._kinds import why_transposed
from ..baselines._compare import METHODS, QUICK_METHODS, check_methods
from ..core.aims import DEFAULT_AIM, aim_of, component_noun
from ..core.aims.base import Aim
from ..core.aims.scales.fit import Scales
from ..core.aims.sources.fit import Sources
from ..core.aims.topics.fit import Topics
from ..core.curves import near_the_edge
from ..core.design import require_removable
from ..core.notices import Notice, collected, count, from_json, without_repeats
from ..core.option_table import options_in
from ..core.options import Options, check_options, whole_number
from ..core.result import HOW_TO_MEASURE, Result
from ..io import read
from ..tl._components import require_describable
from ..tl._found import GROUP_SLOTS, N_TERMS, Found
from ..tl._select import SELECTION, covariate_frame
from ..tl._stored_fit import about_scores
from ..tl._tables import numbers_or_none
from . import _listing, _loading
from ._flags import METHOD
from ._loading import OF_RECIPES, READING
from ._outputs import Output, checked_paths, deliver, result_fields
from ._shell import Given, flag, typed

THREADS = options_in("threads")
NOT_FOR_RIVALS = ("by", *options_in("subset", "covariates", "groups"))
_FOR_PREDICTION = ("folds", "holdouts", "rule", "residual", "loss", "whiten", "rotate", "tfidf")
_FOR_SURROGATES = ("covariates", "max_rank", "random_state", "layer", "mask_var", "mask_obs", *THREADS)
_OF_FILES = ("path", "backed", "design", "plot", "curve", "output", "key_added", "json", "overwrite")
_NUMBERS = ("n_scales", "n_topics", "n_sources")
_OF_COMPONENTS = ("components", "components_plot", "obs", "gene_symbols", "reference")
_OF_SOURCES = ("n_sources", "counts", "profiles", "shares_plot", "profiles_plot")
_OF_VARIABLES = ("loadings", "sorted_loadings", "loadings_plot", "scales", "tree", "profiles", "profiles_plot")
_NEED_A_FIT = (*_OF_VARIABLES, *_OF_SOURCES, "scores", "row_fit", "level", "shares", "shares_by")
_LISTINGS: dict[Any, Callable[[Output, Found, Result], None]] = {
    Scales: _listing.scales,
    Topics: _listing.topics,
    Sources: _listing.sources,
}


def run(given: Given, words: list[str]) -> None:
    """Carry out the command that was parsed from these words."""
    if given.command == "report":
        from ._report import report

        return report(given, words)
    require_key(given.get("key_added", "bcv"))
    options = None if given.command == "apply" else _checked_options(given)
    paths = checked_paths(given)
    # Warnings wait, so that a failure is one line and nothing is said twice.
    with collected() as warned:
        output, found = _apply(given) if options is None else _choose(given, options.aim)
        deliver(output, found, paths, given)
    for notice in without_repeats(warned):
        if not _is_said(notice, output):
            print(f"bcvomics: warning: {given.spelled(notice.text)}", file=sys.stderr)
    return None


def _is_said(warning: Notice, output: Output) -> bool:
    """Whether the summary holds this warning. A reader's begins with the file's name."""
    named = {each["concerns"] for each in output.json.get("notices", ()) if each["urgent"] and each["concerns"]}
    text = warning.text.split(": ", 1)[-1]
    return warning.concerns in named or any(text in note for note in output.json.get("notes", ()))


def _checked_options(given: Given) -> Options:
    """Settle the aim and the model, and refuse any flags that do not go together, before any data is read."""
    if "surrogates" in given:
        usual = [name for name, value in (("model", "pca"), ("aim", "detect")) if given.get(name) == value]
        others = given.keys() - {"surrogates", *usual, *_FOR_SURROGATES, *_OF_FILES, *READING, *OF_RECIPES}
        given.refuse(others, "does not go with --surrogates. Leave one of them out.")
    else:
        given.refuse(["design"], "needs --surrogates, with the column that will be tested. Add that, or leave it out.")
    is_plain = given.command == "topics" and given["model"] == "nmf" and not given.among(*_FOR_PREDICTION)
    given.setdefault("aim", "themes" if is_plain else DEFAULT_AIM)
    if "holdouts" in given:
        given["holdouts"] = _holdouts(given["holdouts"])
    options = check_options(**given.among(*METHOD.split()))
    given["model"], fit = options.model_name, options.aim.fit
    for name, number in given.among(*_NUMBERS, "n_terms").items():
        whole_number(flag(name), number, 1)
    if given.get("level") == "fine":
        given.refuse(_NUMBERS, "and --level fine each set the number. Give one of them.")
    if fit is not Scales or "by" in given:
        given.refuse(("n_scales", "scales"), "needs --aim themes, without --by or another --model. Leave it out.")
    if fit is not Sources:
        of_shares = ("shares", "shares_by") if given.command == "rank" else ()
        given.refuse((*_OF_SOURCES, *of_shares), "needs --aim sources. Add that, or leave it out.")
    if fit not in (Scales, Topics):
        given.refuse(
            ["tree"] if fit is Sources else ["level", "tree"], "needs --aim themes. Add that, or leave it out."
        )
    if (shares := given.among("shares", "shares_by")) and given["model"] != "nmf":
        raise ValueError(
            f"Only the scores of --model nmf are shares. Leave out {flag(min(shares))}, and save them with --output."
        )
    if not options.n_resamples or "by" in given:
        given.refuse(["stability_plot"], "needs --n-resamples 20, without --by. Add that, or leave it out.")
    if "obsm" in given:
        given.refuse(_OF_VARIABLES, "lists variables, and an embedding has none. Leave it out, or leave out --obsm.")
    if "by" in given:
        why = "is for a single rank. Leave out --by, or choose one group with --mask-obs."
        given.refuse((*_OF_COMPONENTS, *_NEED_A_FIT, "holdouts"), why)
    if given.among(*_OF_COMPONENTS):
        require_describable(options.model_name)
    if "covariates" in given:
        require_removable(options)
    if "compare" in given:
        given["compare"] = _rival_methods(given, options.aim)
    return options


def _holdouts(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path.name} should be JSON such as [[[0, 1], [2, 3]]], one pair a hold-out: {error}"
        ) from None


def _rival_methods(given: Given, aim: Aim) -> list[str]:
    """Those that --compare names, or else those that suit the aim."""
    if given["model"] not in ("pca", "svd"):
        raise ValueError("The methods of --compare are for --model pca and --model svd. Leave it out.")
    if others := given.among(*NOT_FOR_RIVALS):
        raise ValueError(f"The methods of --compare cannot take {flag(min(others))}. Leave one of them out.")
    usual = aim.rivals or QUICK_METHODS[1:]
    return list(check_methods(METHODS if given["compare"] == ["all"] else given["compare"] or usual))


def _choose(given: Given, aim: Aim) -> tuple[Output, Found]:
    adata, key = _loading.load(given), given["key_added"]
    options, threads = given.among(*METHOD.split(), *SELECTION), given.among(*THREADS)
    if "by" in given:
        key = "bcv_by" if key == "bcv" else key
        tl.rank_by(adata, given["by"], **options, key_added=key)
        return _listing.groups(adata, key, given), Found(adata, key)
    if "surrogates" in given:
        return _surrogates(adata, "sv" if key == "bcv" else key, given)
    # A misspelt column should not cost a whole run.
    for name, columns in given.among("obs", "shares_by").items():
        covariate_frame(adata, columns, name)
    reference = read(given["reference"]) if "reference" in given else None
    tl.rank(adata, **options, key_added=key)
    result = tl.result(adata, key)
    output = _summary(adata, result, given)
    found = _fit_and_list(output, adata, result, aim, given)
    if given.among(*_OF_COMPONENTS):
        table = tl.components(adata, reference=reference, key=key, **given.among("obs", "gene_symbols"), **threads)
        assert isinstance(table, pd.DataFrame)
        _listing.components(output, table, result)
    if "compare" in given:
        shared = given.among("model", "max_rank", "whiten", "random_state", "n_jobs", *options_in("selection"))
        table = tl.compare(adata, methods=given["compare"], key_added=f"{key}_compare", **shared)
        assert isinstance(table, pd.DataFrame)
        _listing.rivals(output, table)
    return output, found


def _surrogates(adata: AnnData, key: str, given: Given) -> tuple[Output, Found]:
    """The hidden factors of a study, and the design matrix that holds them."""
    # A misspelt column is then blamed on the flag, which has another name than the argument.
    covariate_frame(adata, given["surrogates"], "surrogates")
    tl.surrogates(adata, given["surrogates"], key_added=key, **given.among(*_FOR_SURROGATES))
    output = _summary(adata, tl.result(adata, key), given)
    output.tables["design"] = in_memory(adata.obsm[f"{key}_design"]).dropna().rename_axis("sample")
    if not given.among("design", "output"):
        output.lines.append("To save the design matrix, pass --design FILE.csv.")
    return output, Found(adata, key)


def _summary(adata: AnnData, result: Result, given: Given) -> Output:
    """Its headline begins with the number that is listed, if the user chose another."""
    summary = repr(replace(result, notes=[given.spelled(notice.text) for notice in result.notices]))
    summary = summary.replace(HOW_TO_MEASURE, given.spelled(HOW_TO_MEASURE))
    for name, asked in given.among(*_NUMBERS).items():
        if asked != result.rank:
            chose = f"{count(asked, name[2:-1])}, as {flag(name)} asks. Held-out data chose rank"
            summary = re.sub("^Rank", chose, summary, count=1, flags=re.MULTILINE)
    if "transpose" not in given and (why := why_transposed(adata)):
        summary += f"\n  * {why}. If the samples are the columns, pass --transpose."
    return Output([summary], result_fields(result), {"curve": result.to_frame()})


def _fit_and_list(output: Output, adata: AnnData, result: Result, aim: Aim, given: Given) -> Found:
    """Fit the components if the command shows or saves any, and list those that are topics, scales or sources."""
    listing = _listing.topics if given.command == "topics" else _LISTINGS.get(aim.fit)
    if "obsm" in given and aim.fit is not Sources:
        listing = None
    never_turns = given.command == "topics" and not aim.fit and near_the_edge(result.ranks, result.rank_min)
    rank = next(iter(given.among(*_NUMBERS).values()), result.rank_knee if never_turns else result.rank)
    is_fine = given.get("level") == "fine"
    # An aim that whitens has an embedding that no other tool would make, so that goes into any output.
    is_saved = "output" in given and (aim.whitens or bool(given.among(*_OF_COMPONENTS)))
    is_needed = bool(listing or aim.fit or is_saved or given.among(*_NEED_A_FIT))
    n_resamples = n_refits(result, is_saved=is_needed and "output" in given)
    if rank and (is_needed or n_resamples):
        which = {"level": "fine"} if is_fine else {"rank": rank}
        tl.factorize(adata, key=given["key_added"], **which, n_resamples=n_resamples, **given.among(*THREADS))
    elif not rank and (pictures := given.among("tree", "loadings_plot")):
        raise ValueError(f"The rank is 0, so {flag(min(pictures))} has nothing to draw. Leave it out.")

    found = Found(adata, given["key_added"], given.get("gene_symbols"), given.get("n_terms", N_TERMS), bool(rank))
    if listing:
        listing(output, found, result)
    if n_resamples:
        _listing.wandering(output, found)
    if rank and "shares_by" in given:
        _listing.shares_by(output, found, given["shares_by"])
    if is_fine and len(result.levels) == 1:
        output.lines.append("\nNo finer level was found, so these are the same as without --level fine.")
    elif listing and not is_fine and rank == result.rank < result.levels[-1]:
        output.lines.append(
            f"\nTo fit all {result.levels[1]} that stand above the noise, pass --level fine."
            if aim.fit is Sources
            else f"\nTo list the {result.levels[1]} sub{aim.noun}s, pass --level fine. --tree FILE draws both levels."
        )
    return found


def n_refits(result: Result, *, is_saved: bool) -> int:
    """How many resamples the fit gets: as many as the count had, if what stays in its group is shown or saved."""
    is_shown = aim_of(result.params).fit is Scales or component_noun(result.params) == "cluster"
    return len(result.stability.counts) if result.stability and result.rank > 1 and (is_shown or is_saved) else 0


def _apply(given: Given) -> tuple[Output, Found]:
    key, path, threads = given["key"], given["fit"], given.among(*THREADS)
    reference = read(path, backed=_loading.is_large(path))
    if f"{key}_factors" not in reference.uns:
        if key not in reference.uns:
            raise ValueError(
                f"{path.name} holds no fit under {key!r}. Make one with bcvomics rank or bcvomics topics, and "
                "--output; or pass its --key-added as --key."
            )
        tl.factorize(reference, key=key, **threads)
    new, name = _loading.load_like(reference, given), given.get("key_added", key)
    _require_applicable(reference, new, name, given)
    tl.project(new, reference, key=key, key_added=name, **threads)

    found = Found(new, name)
    about, table, noun = found.about, found.scores, found.noun
    rows = about["rows"] if new.n_obs > 1 else "row"
    fields = {entry: about[entry] for entry in ("model", "aim", "rank", "n_matched", "n_variables", "matched_by")}
    lines = [
        f"Scored {new.n_obs:,} {rows} on {count(about['rank'], noun)} of {path.name}",
        f"  matched     {about['n_matched']:,} of the fit's {about['n_variables']:,} variables",
    ]
    if about["matched_by"] != "name":
        lines[-1] += f", by {about['matched_by']}"
    # Scores allow for variables that are lacking, so that is a fact of the summary and needs no warning.
    said = [each.text for each in from_json(about["notices"]) if each.kind == "missing_variables"]
    lines += [f"  * {text}" for text in said]
    if coding := given.among("levels", "missing"):
        lines.append(f"  read with   {typed(coding, given.flags)}")
    if noun in GROUP_SLOTS:
        table.insert(0, noun, numbers_or_none(found.groups))
        sizes = fields["sizes"] = found.sizes
        lines.append("  sizes       " + ", ".join(f"{size:,} in {noun} {at}" for at, size in enumerate(sizes)))
    if not given.among("json", "output", "plot", "scores", "shares", "counts", "row_fit"):
        lines.append("To save the scores, pass --scores FILE.csv or --output FILE.h5ad.")
    return Output(lines, fields | {"n_obs": new.n_obs, "notes": said}, {"scores": table}), found


def _require_applicable(reference: AnnData, new: AnnData, name: str, given: Given) -> None:
    annotations = (*new.obs.columns, *(f"{name}_{slot}" for slot in GROUP_SLOTS.values()))
    if (color := given.get("color")) is not None and stored_name(color, new.obs.columns) not in annotations:
        remedy = f" Pass --annotations {shlex.quote(color)} too." if color in new.var_names else ""
        raise ValueError(f"--color names {color!r}, which is no annotation of the new data.{remedy}")
    if "shares" in given and about_scores(reference, given["key"])["model"] != "nmf":
        others = [
            f"--key {shlex.quote(entry.removesuffix('_factors'))}"
            for entry, record in reference.uns.items()
            if entry.endswith("_factors") and isinstance(record, Mapping) and str(record.get("model")) == "nmf"
        ]
        remedy = f"For the file's other fit, pass {' or '.join(others)}." if others else "Save these with --scores."
        raise ValueError(f"Only the scores of --model nmf are shares. {remedy}")
