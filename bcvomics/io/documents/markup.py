"""The text of HTML, without its tags."""

import re
from html import unescape
from html.parser import HTMLParser

_PAGE = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)?<(?:!doctype html|html|head|body)\b", re.IGNORECASE | re.DOTALL
)
# "a < b" and "<unknown>" are not markup; a closing tag, an attribute or an entity is.
_MARKUP = re.compile(
    r"</[a-z][\w:-]*>|<(?:br|hr|p|li)\s*/?>|<[a-z][\w:-]*\s+[\w:-]+=[^<>]{0,2000}>|<!--"
    r"|&(?:#\d+|#x[\da-f]+|amp|lt|gt|quot|apos|nbsp|[mn]dash|[lr][sd]quo|hellip|[a-z](?:acute|grave|uml));",
    re.IGNORECASE,
)
_REPORT = re.compile(rb'<meta name="generator" content="bcvomics">\s*<title>(.*?)</title>')
_NOT_PROSE = ("script", "style", "nav", "noscript", "template", "svg")
_WITHIN_A_WORD = ("b", "i", "u", "em", "strong", "sub", "sup", "wbr")


class _Prose(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.pieces: list[str] = []
        self._hidden_by: str | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag in _NOT_PROSE and self._hidden_by is None:
            self._hidden_by = tag
        self._part_words(tag)

    def handle_endtag(self, tag: str) -> None:
        if tag == self._hidden_by:
            self._hidden_by = None
        self._part_words(tag)

    def handle_data(self, data: str) -> None:
        if self._hidden_by is None:
            self.pieces.append(data)

    def _part_words(self, tag: str) -> None:
        if tag not in _WITHIN_A_WORD:
            self.pieces.append(" ")


def report_title(data: bytes) -> str | None:
    """The title, if this is a page that bcvomics wrote."""
    return unescape(found[1].decode(errors="replace")) if (found := _REPORT.search(data[:4096])) else None


def is_page(text: str) -> bool:
    """Whether the text is a whole web page."""
    return _PAGE.match(text[:4096]) is not None


def has_markup(text: str) -> bool:
    """Whether the text has tags or entities."""
    return ("<" in text or "&" in text) and _MARKUP.search(text) is not None


def without_markup(text: str) -> str:
    """What a reader of the page sees, less its menus."""
    parser = _Prose()
    # The parser gives up at a marked section that it does not know, and holds back text that ends in "&name".
    parser.feed(re.sub(r"<!\[(?:CDATA\[)?|\]\]>", " ", text) + " ")
    parser.close()
    return " ".join("".join(parser.pieces).split())
