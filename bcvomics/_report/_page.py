"""The sections of the page, in order."""

import json
import os
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__, pl, tl
from .._anndata import record_keys, require_anndata
from ..core.aims import aim_of
from ..core.aims.sources.fit import Sources, about_small_sources
from ..core.models.base import Themes
from ..core.notices import Notice
from ..core.options import boolean
from ..core.result import Result, about_the_data, describe, evidence, verdict
from ..io.output import atomic_path
from ..tl._compare import stored_table
from ..tl._found import Found
from ..tl._select import column, obs_column
from ..tl._stored_fit import is_superseded
from . import _methods
from ._blocks import Block, Bullets, Picture, Table, Text
from ._findings import findings
from ._view import View

_RIVALS = {
    "bcv": "bi-cross-validation, for the best prediction",
    **{f"bic{variant}": f"Bai and Ng's criterion {variant}" for variant in (1, 2, 3)},
    "minka": "Minka's likelihood",
    "gavish_donoho": "Gavish and Donoho's threshold",
    "kaiser": "Kaiser's rule (above the mean eigenvalue)",
    "broken_stick": "the broken stick",
    "elbow": "the elbow of the scree plot",
    "wold": "Wold's cross-validation",
    "eastment_krzanowski": "Eastment and Krzanowski's cross-validation",
    "parallel_analysis": "parallel analysis",
    "parallel_correlations": "Horn's parallel analysis",
    "empirical_kaiser": "the empirical Kaiser criterion",
    "velicer_map": "Velicer's minimum average partial",
}
# These say how the data was read and prepared.
_ASSUMED = ("read_orientation", "recipe", "whitened")


def report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    color: str | None = None,
    gene_symbols: str | None = None,
    anonymous: bool = False,
) -> None:
    """Write one web page of the results that `adata` holds. It works offline, and can be sent to a colleague.

    Nothing is computed: the page shows what :func:`~bcvomics.tl.rank` stored, and whatever
    :func:`~bcvomics.tl.factorize`, :func:`~bcvomics.tl.components` and :func:`~bcvomics.tl.compare` have added.
    See :doc:`command-line`.

    Parameters
    ----------
    adata
        The data. Documents are quoted from `.obs["text"]`, if it is there.
    path
        The file to write, ending in `.html`.
    key
        The `key_added` of the one result to show. `None` shows all.
    color
        The column of `.obs` to colour and group by. `None` takes the first that names a few groups.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.
    anonymous
        Leave out the names of the observations, and all quotations from documents.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bcv.report(adata, path := pathlib.Path(folder, "report.html"))
    ...     "5 principal components" in path.read_text(encoding="utf-8")
    True
    """
    require_anndata(adata)
    keys = sorted(record_keys(adata), key=lambda name: name != "bcv") or ["bcv"] if key is None else [key]
    write(View(adata, color, gene_symbols, boolean("anonymous", anonymous)), keys, path)


def write(view: View, keys: Sequence[str], path: str | os.PathLike[str]) -> None:
    """Draw the page of these results."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so its name must end in .html, unlike {str(path)!r}.")
    adata = view.adata
    results = {key: tl.result(adata, key) for key in keys}
    if view.color is not None:
        obs_column(adata, view.color, "color")
    if view.texts is None and "text" in adata.obs.columns:
        view = replace(view, texts=column(adata.obs, "text"))
    notices = _distinct([*(each for result in results.values() for each in result.notices), *view.warnings])
    fitted = {key: found for key in keys if _is_current(found := Found(adata, key, view.gene_symbols), results[key])}
    methods = _methods.paragraph(results, fitted)
    sections = {
        "The answer": (block for key in keys for block in _answer(view, results[key], fitted.get(key))),
        "What needs your attention": _attention(view, notices),
        "What was assumed": _assumed(view, results, notices),
        "The evidence": _for_each(results, lambda key: _evidence(results[key])),
        "What was found": _for_each(
            results, lambda key: findings(view, fitted[key]) if key in fitted else _unfitted(key, results[key])
        ),
        "What other methods say": _rivals(adata),
        "Methods": [Text(methods), Bullets([(work, "") for work in _methods.references(methods)])],
        "To repeat it": _repeat(view, results, fitted),
    }
    style, script = (files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "page.js"))
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("page.html").render(
        title=view.title,
        sections={heading: shown for heading, blocks in sections.items() if (shown := list(blocks))},
        style=style,
        script=script,
        script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        version=__version__,
    )
    with atomic_path(path) as draft:
        draft.write_bytes(page.encode(errors="replace"))


def _distinct(notices: list[Notice]) -> list[Notice]:
    """A reader's warning comes once more, after the file's name."""
    kept: list[Notice] = []
    for notice in notices:
        if not any(notice.text.endswith(each.text) for each in kept):
            kept.append(notice)
    return kept


def _for_each(results: dict[str, Result], blocks: Callable[[str], Iterator[Block]]) -> Iterator[Block]:
    for key, result in results.items():
        if (own := list(blocks(key))) and len(results) > 1:
            yield Text(describe(result).question, "heading")
        yield from own


def _answer(view: View, result: Result, found: Found | None) -> Iterator[Block]:
    yield Text(verdict(result), "lead")
    if result.stability is None:
        yield Text(f"The stability of that count was {view.spell(evidence(result)['stability'])}.")
    if result.rank and aim_of(result.params).curve == "errors":
        yield Text("That is a count for this matrix. More rows or more variables can show more.", "aside")
    if found and isinstance(found.stored.fit, Sources):
        yield from map(Text, about_small_sources(found.mean_shares))
    if found and (rank := found.stored.fit.rank) not in result.levels:
        yield Text(f"The findings below are of a fit with {rank} instead, a number that was chosen by hand.")


def _as_sentence(fact: str) -> str:
    return f"{fact[0].upper()}{fact[1:]}."


def _evidence(result: Result) -> Iterator[Block]:
    facts = evidence(result)
    if result.stability is not None:
        yield Picture.of(_as_sentence(facts["stability"]), pl.stability, result)
    reasons = [_as_sentence(facts[name]) for name in ("chosen", "drop", "noise") if name in facts]
    yield Picture.of(" ".join([describe(result).caption, *reasons]), pl.rank, result)
    if "spectrum" in result.params:
        caption = (
            "The spectrum. To be counted, a component must pass the dashed line, lower the held-out error, and stand "
            "clear of any long run of small ones. So one above the line need not be counted."
        )
        yield Picture.of(caption, pl.spectrum, result)
    curve = result.to_frame().rename_axis("components")
    if aim_of(result.params).curve == "scores":
        curve = pd.DataFrame({"separation": 1 - curve["error"], "se": curve["se"]})
        curve = curve.rename_axis(f"{describe(result).noun}s")
    yield Table.of("curve", "The held-out curve", curve, folded=True, form=".4g")


def _assumed(view: View, results: dict[str, Result], notices: list[Notice]) -> Iterator[Block]:
    prepared = [view.spell(notice.text) for notice in notices if notice.kind in _ASSUMED]
    analysed = dict.fromkeys(f"Analysed: {about_the_data(result.params)}." for result in results.values())
    yield Bullets([(sentence, "") for sentence in (*view.assumed, *prepared, *analysed)])
    remarks = [each for each in notices if not each.urgent and each.kind not in _ASSUMED]
    if remarks:
        yield Bullets([(view.worded(each)[0], "") for each in remarks], f"Lesser remarks ({len(remarks)})")
    if view.anonymous:
        yield Text("This page names no rows and quotes no documents. It does show the variables' names.", "aside")
    elif not view.is_public:
        has_topics = any(aim_of(result.params).rows == "documents" for result in results.values())
        what = "quotes and names documents" if has_topics and view.texts is not None else "can name people or samples"
        option = "--anonymous" if view.commands else "anonymous=True"
        yield Text(f"Before you pass it on: this page {what}. To leave those out, use {option}.", "aside")


def _attention(view: View, notices: list[Notice]) -> Iterator[Block]:
    alerts = [each for each in notices if each.urgent]
    urgent = [view.worded(each) for each in alerts]
    if len(mended := [each for each, (_, command) in zip(alerts, urgent, strict=True) if command]) > 1:
        urgent.append(("To act on all of these at once:", view.mend(mended)))
    if urgent:
        yield Bullets(urgent)


def _is_current(found: Found, result: Result) -> bool:
    """Whether there is a fit of this result, and the object is still as it was."""
    is_stale = is_superseded(found.adata, found.key) or any(notice.kind == "stale" for notice in result.notices)
    if f"{found.key}_factors" not in found.adata.uns or is_stale:
        return False
    # Releases up to 0.2.0 kept neither the tree of themes nor their figures.
    lacks_tree = isinstance(fit := found.stored.fit, Themes) and fit.parents is None
    return found.stored.chosen is not None and not lacks_tree


def _unfitted(key: str, result: Result) -> Iterator[Block]:
    if "surrogates" in result.params:
        yield Text(f"The design matrix, with the surrogates, is in adata.obsm[{key + '_design'!r}].")
    elif result.rank:
        yield Text(f"No current fit is stored. To see it here, first run bcv.tl.factorize(adata, key={key!r}).")


def _rivals(adata: AnnData) -> Iterator[Block]:
    for name in record_keys(adata, "singular_values"):
        table = stored_table(adata, name).rename(index=_RIVALS, columns={"rank": "components"})
        shown = table if table["note"].any() else table[["components"]]
        yield Table.of("other_methods", "Other rules, on the same matrix", shown)


def _repeat(view: View, results: dict[str, Result], fitted: dict[str, Found]) -> Iterator[Block]:
    lines = list(view.python)
    for key, result in results.items():
        recorded = {name: result.params[name] for name in ("model", "aim", "random_state")} | {"key_added": key}
        given = json.loads(result.params["given"]) if "given" in result.params else recorded
        tool = "surrogates" if "surrogates" in result.params else "rank"
        options = (f", {name}={'...' if each == '...' else repr(each)}" for name, each in given.items())
        lines.append(f"bcv.tl.{tool}(adata{''.join(options)})")
        which = "" if key == "bcv" else f", key={key!r}"
        if key in fitted:
            rank = fitted[key].stored.fit.rank
            other = "" if rank == result.rank else ', level="fine"' if rank in result.levels else f", rank={rank}"
            if fitted[key].wandering is not None:
                other += f", n_resamples={result.params.get('n_resamples', 20)}"
            lines.append(f"bcv.tl.factorize(adata{other}{which})")
        lines.append(f"print(bcv.tl.result(adata{which}))")
    if view.commands:
        yield Text("In the shell. The first command makes this page, and any others run one analysis each:")
        yield Text("\n".join(view.commands), "code")
    yield Text("In Python:")
    yield Text("\n".join(lines), "code")
