"""The sections of the page, in order."""

import json
import os
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__, pl, tl
from .._anndata import require_anndata, result_keys
from ..core.aims import aim_of
from ..core.aims.sources.fit import Sources, about_small_sources
from ..core.models.base import Fit, Themes
from ..core.notices import Notice
from ..core.options import boolean
from ..core.result import Result, about_the_data, describe, evidence, verdict
from ..io.output import atomic_path
from ..tl._compare import is_comparison, stored_table
from ..tl._found import Found
from ..tl._select import column, obs_column
from ..tl._stored_fit import is_superseded, stored_fit
from . import _methods
from ._blocks import Block, Bullets, Picture, Table, Text
from ._findings import View, findings, usual_colour
from ._privacy import without_names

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


@dataclass(frozen=True)
class Origin:
    """What the command that made the results knows of them.

    `spell` words a notice for the shell, and `mend` gives a command that acts on some. `python` reads and prepares the
    data. `warnings` are those that no result holds. The page of data that `is_public` needs no word of caution.
    """

    title: str = "How many components?"
    assumed: Sequence[str] = ()
    spell: Callable[[str], str] = str
    mend: Callable[[Sequence[Notice]], str] = lambda notices: ""
    commands: Sequence[str] = ()
    python: Sequence[str] = ("import bcvomics as bcv", "", "# adata is the object, prepared as this page says.")
    warnings: Sequence[Notice] = ()
    texts: pd.Series | None = field(default=None, repr=False)
    is_public: bool = False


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
    keys = sorted(result_keys(adata), key=lambda name: name != "bcv") or ["bcv"] if key is None else [key]
    write(
        adata, path, keys, Origin(), color=color, gene_symbols=gene_symbols, anonymous=boolean("anonymous", anonymous)
    )


def write(
    adata: AnnData,
    path: str | os.PathLike[str],
    keys: Sequence[str],
    origin: Origin,
    *,
    color: str | None = None,
    gene_symbols: str | None = None,
    anonymous: bool = False,
) -> None:
    """Draw the page of these results."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so its name must end in .html, unlike {str(path)!r}.")
    results = {key: tl.result(adata, key) for key in keys}
    if color is not None:
        obs_column(adata, color, "color")
    texts = column(adata.obs, "text") if origin.texts is None and "text" in adata.obs.columns else origin.texts
    view = View(adata, anonymous, color or (None if anonymous else usual_colour(adata)), gene_symbols, texts)
    notices = _distinct([*(each for result in results.values() for each in result.notices), *origin.warnings])
    fitted = {key: fit for key in keys if (fit := _current_fit(adata, key, results[key])) is not None}
    methods = _methods.paragraph(adata, results, fitted)
    sections = {
        "The answer": (block for key in keys for block in _answer(view, key, results[key], fitted.get(key), origin)),
        "What needs your attention": _attention(view, notices, origin),
        "What was assumed": _assumed(view, results, notices, origin),
        "The evidence": _for_each(results, lambda key: _evidence(results[key])),
        "What was found": _for_each(
            results, lambda key: findings(view, key) if key in fitted else _unfitted(key, results[key])
        ),
        "What other methods say": _rivals(adata),
        "Methods": [Text(methods), Bullets([(work, "") for work in _methods.references(methods)])],
        "To repeat it": _repeat(adata, results, fitted, origin),
    }
    style, script = (files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "page.js"))
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("page.html").render(
        title=origin.title,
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


def _has_topics(results: dict[str, Result]) -> bool:
    return any(aim_of(result.params).rows == "documents" for result in results.values())


def _answer(view: View, key: str, result: Result, fit: Fit | None, origin: Origin) -> Iterator[Block]:
    yield Text(verdict(result), "lead")
    if result.stability is None:
        yield Text(f"The stability of that count was {origin.spell(evidence(result)['stability'])}.")
    if result.rank and aim_of(result.params).curve == "errors":
        yield Text("That is a count for this matrix. More rows or more variables can show more.", "aside")
    if isinstance(fit, Sources):
        yield from map(Text, about_small_sources(Found(view.adata, key).mean_shares))
    if fit is not None and fit.rank not in result.levels:
        yield Text(f"The findings below are of a fit with {fit.rank} instead, a number that was chosen by hand.")


def _as_sentence(fact: str) -> str:
    return f"{fact[0].upper()}{fact[1:]}."


def _evidence(result: Result) -> Iterator[Block]:
    facts = evidence(result)
    if (stability := result.stability) is not None:
        moved = " So the range is their spread, moved up to the count of the whole."
        caption = _as_sentence(facts["stability"]) + moved * bool(stability.lean)
        yield Picture.of(caption, pl.stability, result)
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


def _worded(view: View, notice: Notice, origin: Origin) -> tuple[str, str]:
    """Its text, and the command that mends it."""
    text, command = origin.spell(notice.text), origin.mend([notice])
    hidden = without_names(text, notice, view.adata) if view.anonymous else text
    names_rows = view.anonymous and any(
        name in command for name in notice.concerns[:1000] if name in view.adata.obs_names and not name.isdecimal()
    )
    return hidden, "" if names_rows else command


def _assumed(view: View, results: dict[str, Result], notices: list[Notice], origin: Origin) -> Iterator[Block]:
    prepared = [origin.spell(notice.text) for notice in notices if notice.kind in _ASSUMED]
    analysed = dict.fromkeys(f"Analysed: {about_the_data(result.params)}." for result in results.values())
    yield Bullets([(sentence, "") for sentence in (*origin.assumed, *prepared, *analysed)])
    remarks = [each for each in notices if not each.urgent and each.kind not in _ASSUMED]
    if remarks:
        yield Bullets([(_worded(view, each, origin)[0], "") for each in remarks], f"Lesser remarks ({len(remarks)})")
    if view.anonymous:
        yield Text("This page names no rows and quotes no documents. It does show the variables' names.", "aside")
    elif not origin.is_public:
        has_topics = _has_topics(results)
        what = "quotes and names documents" if has_topics and view.texts is not None else "can name people or samples"
        option = "--anonymous" if origin.commands else "anonymous=True"
        yield Text(f"Before you pass it on: this page {what}. To leave those out, use {option}.", "aside")


def _attention(view: View, notices: list[Notice], origin: Origin) -> Iterator[Block]:
    alerts = [each for each in notices if each.urgent]
    urgent = [_worded(view, each, origin) for each in alerts]
    if len(mended := [each for each, (_, command) in zip(alerts, urgent, strict=True) if command]) > 1:
        urgent.append(("To act on all of these at once:", origin.mend(mended)))
    if urgent:
        yield Bullets(urgent)


def _current_fit(adata: AnnData, key: str, result: Result) -> Fit | None:
    """The stored fit, if it is this result's, and the object is still as it was."""
    is_stale = is_superseded(adata, key) or any(notice.kind == "stale" for notice in result.notices)
    if f"{key}_factors" not in adata.uns or is_stale:
        return None
    stored = stored_fit(adata, key)
    # Releases up to 0.2.0 kept neither the tree of themes nor their figures.
    lacks_tree = isinstance(stored.fit, Themes) and stored.fit.parents is None
    return None if stored.chosen is None or lacks_tree else stored.fit


def _unfitted(key: str, result: Result) -> Iterator[Block]:
    if "surrogates" in result.params:
        yield Text(f"The design matrix, with the surrogates, is in adata.obsm[{key + '_design'!r}].")
    elif result.rank:
        yield Text(f"No current fit is stored. To see it here, first run bcv.tl.factorize(adata, key={key!r}).")


def _rivals(adata: AnnData) -> Iterator[Block]:
    for name in (name for name, each in adata.uns.items() if is_comparison(each)):
        table = stored_table(adata, name).rename(index=_RIVALS, columns={"rank": "components"})
        yield Table.of(
            "other_methods", "Other rules, on the same matrix", table if table["note"].any() else table[["components"]]
        )


def _repeat(adata: AnnData, results: dict[str, Result], fitted: dict[str, Fit], origin: Origin) -> Iterator[Block]:
    lines = list(origin.python)
    for key, result in results.items():
        recorded = {name: result.params[name] for name in ("model", "aim", "random_state")} | {"key_added": key}
        given = json.loads(result.params["given"]) if "given" in result.params else recorded
        tool = "surrogates" if "surrogates" in result.params else "rank"
        lines.append(
            f"bcv.tl.{tool}({', '.join(['adata', *(f'{name}={_literal(each)}' for name, each in given.items())])})"
        )
        which = "" if key == "bcv" else f", key={key!r}"
        if key in fitted:
            rank = fitted[key].rank
            other = "" if rank == result.rank else ', level="fine"' if rank in result.levels else f", rank={rank}"
            if Found(adata, key).wandering is not None:
                other += f", n_resamples={result.params.get('n_resamples', 20)}"
            lines.append(f"bcv.tl.factorize(adata{other}{which})")
        lines.append(f"print(bcv.tl.result(adata{which}))")
    if origin.commands:
        yield Text("In the shell. The first command makes this page, and any others run one analysis each:")
        yield Text("\n".join(origin.commands), "code")
    yield Text("In Python:")
    yield Text("\n".join(lines), "code")


def _literal(value: object) -> str:
    return "..." if value == "..." else repr(value)
