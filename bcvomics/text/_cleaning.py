"""Take out what is not the writer's words: tags, entities and links."""

import re

from ..core.notices import Notice, count, remark
from ..io.documents.markup import has_markup, without_markup

_LINK = re.compile(r"(?:\b(?:https?|ftp)://|\bwww\.|\bpic\.twitter\.com/)[!#-;=?-~]+", re.IGNORECASE)


def cleaned(texts: list[str]) -> tuple[list[str], list[Notice]]:
    """The documents without markup and links, and a notice if there were any."""
    result, n_marked, n_linked = [], 0, 0
    for text in texts:
        if has_markup(text):
            text, n_marked = without_markup(text), n_marked + 1
        if any(sign in text for sign in ("://", "www.", "WWW.", "pic.")) and _LINK.search(text):
            text, n_linked = _LINK.sub(" ", text), n_linked + 1
        result.append(text)
    done = [f"{what} from {count(n, 'document')}" for what, n in (("markup", n_marked), ("links", n_linked)) if n]
    if not done:
        return result, []
    return result, [remark("markup_removed", f"Removed {' and '.join(done)}; keep_markup=True keeps them.")]
