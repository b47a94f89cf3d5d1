"""Take the names of rows, and quotations, out of a notice."""

import re
from ast import literal_eval
from contextlib import suppress

from anndata import AnnData

from ..core.notices import Notice

_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
# These quote the input, or name rows and files that the object no longer has.
_QUOTING = ("repeated_passages", "guessed_encoding", "skipped_files", "left_out")
_BLANK = "…"


def without_names(text: str, notice: Notice, adata: AnnData) -> str:
    """The text, which is the notice's in some spelling."""

    def blanked(match: re.Match[str]) -> str:
        with suppress(ValueError, SyntaxError):
            if notice.kind not in _QUOTING and literal_eval(match[0]) not in adata.obs_names:
                return match[0]
        return _BLANK

    text = _QUOTED.sub(blanked, text)
    # The shell's options name them without quotes.
    for name in notice.concerns[:1000]:
        if name in adata.obs_names and not name.isdecimal():
            text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", _BLANK, text)
    return text
