"""What each command does: load, choose the rank, report, save."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from anndata import AnnData

from .. import tl
from .._anndata import require_key
from ..core.covariates import require_removable
from ..core.notices import BCVWarning
from ..core.options import Options, aim_and_model, check_options
from ..tl._components import require_describable
from ..tl._select import covariate_frame
from . import _apply, _components, _groups, _outputs, _rivals, _themes
from ._findings import Findings
from ._kinds import why_transposed
from ._loading import load
from ._shell import for_the_shell
from ._values import flag, given

_METHOD = tuple(signature(check_options).parameters)
_SELECTION = (
    "layer",
    "obsm",
    "mask_var",
    "mask_obs",
    "use_raw",
    "covariates",
    "groups",
    "drop_straightliners",
    "key_added",
)


def run(arguments: Namespace, words: list[str]) -> None:
    """Carry out the command that was parsed from these words."""
    if arguments.command == "report":
        _write_report(arguments, words)
        return
    require_key(getattr(arguments, "key_added", "bcv"))
    is_apply = arguments.command == "apply"
    if "aim" in arguments:
        arguments.model = aim_and_model(arguments.aim, arguments.model)[1]
    tables = given(arguments, ("scores", "shares", "counts")) if is_apply else _themes.csv_paths(arguments)
    work = partial(_apply.findings, arguments) if is_apply else partial(_choose, arguments, _method(arguments, tables))
    paths = _outputs.checked_paths(arguments, tables)

    # Warnings wait, so that a failure is one line and nothing is said twice.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", BCVWarning)
        adata, key, findings = work()
        _print(findings, as_json=arguments.json)
        _outputs.save(adata, key, findings.tables, paths, arguments)
    _report_unsaid([each.message for each in caught if isinstance(each.message, BCVWarning)], findings, arguments)


def _write_report(arguments: Namespace, words: list[str]) -> None:
    from . import _report as page

    check_options(
        **given(arguments, _METHOD) | ({} if "model" in arguments or "loss" not in arguments else {"model": "nmf"})
    )
    if "output" not in arguments:
        arguments.output = page.default_path(arguments)
    path = _outputs.checked_paths(arguments, {})["output"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _print(page.findings(arguments, words), as_json=arguments.json)
    print(f"Saved {path}", file=sys.stderr)


def _method(arguments: Namespace, tables: dict[str, Path]) -> dict[str, Any]:
    """The options of the run, checked before any data is read."""
    method: dict[str, Any] = {"aim": _themes.default_aim(arguments)} | given(arguments, _METHOD)
    if "holdouts" in method:
        method["holdouts"] = _holdouts(method["holdouts"])
    _require_compatible(arguments, check_options(**method), tables)
    _rivals.methods(arguments, method["aim"])
    return method


def _choose(arguments: Namespace, method: dict[str, Any]) -> tuple[AnnData, str, Findings]:
    adata, method = load(arguments), method | given(arguments, _SELECTION)
    if "by" in arguments:
        return adata, _groups.key(arguments), _groups.findings(adata, method, arguments)
    return adata, arguments.key_added, _one_rank(adata, method, arguments)


def _report_unsaid(caught: list[BCVWarning], findings: Findings, arguments: Namespace) -> None:
    """Print the warnings that the summary does not hold. A reader's begin with the file's name."""
    notes, named = (
        findings.json.get("notes", ()),
        {each["concerns"] for each in findings.json.get("notices", ()) if each["urgent"]},
    )
    for warning in caught:
        message, concerns = str(warning), warning.notice.concerns if warning.notice else ()
        if not (concerns and concerns in named) and not any(message.split(": ", 1)[-1] in note for note in notes):
            print(f"bcvomics: warning: {for_the_shell(message, arguments.flags)}", file=sys.stderr)


def _require_compatible(arguments: Namespace, options: Options, tables: dict[str, Path]) -> None:
    about_components = list(given(arguments, _components.FLAGS))
    if "by" in arguments and (
        others := [*about_components, *tables, *given(arguments, ["holdouts", *_themes.NEED_A_FIT])]
    ):
        raise ValueError(
            f"{flag(others[0])} is for a single rank. Leave out --by, or choose one group with --mask-obs."
        )
    if about_components:
        require_describable(options.model_name)
    if "covariates" in arguments:
        require_removable(options)


def _one_rank(adata: AnnData, options: dict[str, Any], arguments: Namespace) -> Findings:
    # A misspelt column should not cost a whole run.
    covariate_frame(adata, getattr(arguments, "obs", None), "obs")
    covariate_frame(adata, getattr(arguments, "shares_by", None), "shares_by")
    reference = _components.reference(arguments)
    tl.rank(adata, **options)
    result = tl.result(adata, arguments.key_added)
    notes = [for_the_shell(notice.text, arguments.flags) for notice in result.notices]
    lines = [_themes.as_asked(repr(replace(result, notes=notes)), result, arguments)]
    if not getattr(arguments, "transpose", False) and (why := why_transposed(adata)):
        lines.append(f"  * {why}. If the samples are the columns, pass --transpose.")
    summary = Findings(lines, _outputs.result_fields(result), {"curve": result.to_frame()})
    summary = summary.plus(_themes.findings(adata, result, arguments))
    rivals = _rivals.findings(adata, _rivals.methods(arguments, options["aim"]), arguments)
    return summary.plus(_components.findings(adata, result, reference, arguments)).plus(rivals)


def _holdouts(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path.name} should be JSON such as [[[0, 1], [2, 3]]], one pair a hold-out: {error}"
        ) from None


def _print(findings: Findings, *, as_json: bool) -> None:
    stream = sys.stderr if as_json else sys.stdout
    encoding = stream.encoding or "utf-8"
    print("\n".join(findings.lines).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    if as_json:
        print(json.dumps(findings.json, default=lambda array: array.tolist(), allow_nan=False), flush=True)
