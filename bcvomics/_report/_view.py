"""How an object is shown, and what an anonymous page leaves out."""

import re
from ast import literal_eval
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd
from anndata import AnnData

from ..core.notices import QUOTED, Notice
from ..tl._select import column

# These quote the input, or name rows and files that the object no longer has.
_QUOTING = ("repeated_passages", "guessed_encoding", "skipped_files", "left_out")
_BLANK, _MOST_COLOURS = "…", 20


@dataclass(frozen=True)
class View:
    """An object, with the options of `report`, and what the command that made its results knows of them.

    `texts` has the documents, in the order of the rows. `spell` words a notice for the shell, and `mend` gives a
    command that acts on some. `python` reads and prepares the data. `warnings` are those that no result holds. The
    page of data that `is_public` needs no word of caution.
    """

    adata: AnnData
    color: str | None = None
    gene_symbols: str | None = None
    anonymous: bool = False
    texts: pd.Series | None = None
    title: str = "How many components?"
    assumed: Sequence[str] = ()
    spell: Callable[[str], str] = str
    mend: Callable[[Sequence[Notice]], str] = lambda notices: ""
    commands: Sequence[str] = ()
    python: Sequence[str] = ("import bcvomics as bcv", "", "# adata is the object, prepared as this page says.")
    warnings: Sequence[Notice] = ()
    is_public: bool = False

    def grouping(self, most: int = _MOST_COLOURS) -> str | None:
        """The annotation to colour and group by: the one that was asked for, or the first that names a few groups."""
        if self.color is not None or self.anonymous:
            return self.color
        for name in self.adata.obs.columns:
            values = column(self.adata.obs, name)
            is_own = any(str(name).startswith(f"{key}_") for key in self.adata.uns)
            if values.dtype.kind in "Ob" and not is_own and 2 <= values.nunique() <= min(most, self.adata.n_obs / 2):
                return str(name)
        return None

    def worded(self, notice: Notice) -> tuple[str, str]:
        """Its text, and the command that mends it. An anonymous page gets no names of rows, and no quotations."""
        text, command, rows = self.spell(notice.text), self.mend([notice]), self.adata.obs_names
        if not self.anonymous:
            return text, command

        def blanked(match: re.Match[str]) -> str:
            with suppress(ValueError, SyntaxError):
                if notice.kind not in _QUOTING and literal_eval(match[0]) not in rows:
                    return match[0]
            return _BLANK

        text = re.sub(QUOTED, blanked, text)
        # The shell's options name them without quotes.
        for name in (name for name in notice.concerns[:1000] if name in rows and not name.isdecimal()):
            text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", _BLANK, text)
            command = "" if name in command else command
        return text, command
