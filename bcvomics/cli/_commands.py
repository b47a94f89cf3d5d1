"""What each command does: load, choose the rank, report, save."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

from .. import tl
from .._anndata import require_key
from ..core.notices import BCVWarning
from ..core.plan.options import check_options
from ..core.result import Result
from ..core.wording import wording_of
from . import _outputs, _themes
from ._findings import Findings
from ._loading import load
from ._shell import for_the_shell
from ._values import given

_METHOD = tuple(signature(check_options).parameters)
_SELECTION = ("layer", "obsm", "mask_var", "key_added")


def run(arguments: Namespace) -> None:
    """Carry out the parsed command."""
    method: dict[str, Any] = {"aim": _themes.default_aim(arguments)} | given(arguments, _METHOD)
    if "holdouts" in method:
        method["holdouts"] = _holdouts(method["holdouts"])
    check_options(**method)
    require_key(arguments.key_added)
    paths = _outputs.checked_paths(arguments, _themes.csv_paths(arguments))

    # Warnings wait, so that a failure is one line and nothing is said twice.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", BCVWarning)
        adata = load(arguments)
        tl.rank(adata, **method, **given(arguments, _SELECTION))
        result = tl.result(adata, arguments.key_added)
        findings = _themes.findings(adata, result, arguments)
        _report(result, findings, arguments)
        _outputs.save(adata, result, findings.tables, paths)
    for message in (wording_of(each.message) for each in caught if isinstance(each.message, BCVWarning)):
        if not any(message.split(": ", 1)[-1] in note for note in result.notes):
            print(f"bcvomics: warning: {for_the_shell(message, arguments.flags)}", file=sys.stderr)


def _holdouts(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path.name} should be JSON such as [[[0, 1], [2, 3]]], one pair a hold-out: {error}"
        ) from None


def _report(result: Result, findings: Findings, arguments: Namespace) -> None:
    notes = [for_the_shell(notice.text, arguments.flags) for notice in result.notices]
    text = "\n".join([repr(replace(result, notes=notes)), *findings.lines])
    stream = sys.stderr if arguments.json else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    if arguments.json:
        print(_outputs.as_json(result, findings.json), flush=True)
