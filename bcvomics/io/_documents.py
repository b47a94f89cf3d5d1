"""The text of web pages, PDF and Word files, and SMART collections (MED, CISI, CRAN)."""

import logging
import re
import zipfile
from collections.abc import Callable
from html import unescape
from html.parser import HTMLParser
from io import BytesIO

from ._source import check_bytes, optional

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

_BROKEN_WORD = re.compile(r"(?<=[^\W\d_])-\n(?=[a-zà-ÿ])")
_WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
# Word keeps a second copy of each text box for older programs, and of moved text where it was. "rt" is a reading aid.
_UNREAD = (
    "{http://schemas.openxmlformats.org/markup-compatibility/2006}Fallback",
    *(_WORD + tag for tag in ("moveFrom", "del", "rt")),
)
_SIGNS = {_WORD + tag: "\n" for tag in ("br", "cr", "tab", "ptab", "sym")} | {_WORD + "noBreakHyphen": "-"}

_DOCUMENT = re.compile(r"\.I[ \t]+(\S+)\s*")
_FIELD = re.compile(r"\.([A-Z])\s*")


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


def _pdf(data: bytes) -> str | None:
    pypdf, log = optional("pypdf", "PDF files"), logging.getLogger("pypdf")
    level = log.level
    # It logs each flaw that it works around.
    log.setLevel(logging.CRITICAL)
    try:
        pages = [page.extract_text() for page in pypdf.PdfReader(BytesIO(data)).pages]
    except pypdf.errors.DependencyError as error:
        raise ValueError(
            f"pypdf lacks a library ({error}). For an encrypted file, run pip install 'bcvomics[formats]'."
        ) from error
    except Exception:  # A damaged file can fail anywhere in the parser.
        return None
    finally:
        log.setLevel(level)
    return _BROKEN_WORD.sub("", "\n".join(pages))


def _docx(data: bytes) -> str | None:
    """The body, with its tables and text boxes, and without headers, footers or comments."""
    docx = optional("docx", "Word files", "python-docx")
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        return None
    check_bytes(size)
    try:
        body = docx.Document(BytesIO(data)).element.body
    except Exception:  # As above.
        return None
    for element in list(body.iter(*_UNREAD)):
        element.clear()
    # python-docx's own text omits tracked insertions and text boxes. A box's paragraphs lie inside another
    # paragraph, so they are taken out first.
    lines = []
    for paragraph in reversed(list(body.iter(_WORD + "p"))):
        lines.append("".join(_SIGNS.get(each.tag, each.text or "") for each in paragraph.iter(_WORD + "t", *_SIGNS)))
        paragraph.clear()
    return "\n".join(reversed(lines))


# Each gives None for a file that is damaged, or locked by a password.
READERS: dict[str, Callable[[bytes], str | None]] = {".pdf": _pdf, ".docx": _docx}


def is_smart(text: str) -> bool:
    """Whether the text opens with a ``.I`` line and then a field tag."""
    return re.match(r"\s*\.I[ \t]+\S+\s+\.[A-Z]\s", text) is not None


def parse_smart(text: str) -> dict[str, dict[str, str]]:
    r"""Split a SMART file into documents and their fields.

    Parameters
    ----------
    text
        The whole file. ``.I id`` opens a document, and a tag such as ``.W``, alone on its line, opens a field.

    Returns
    -------
    Document id to field letter to text, in file order. Repeated tags are joined, and empty documents are kept.

    Examples
    --------
    >>> parse_smart(".I 1\n.T\nLift\n.W\nA wing\n.W\nin a slipstream\n")
    {'1': {'T': 'Lift', 'W': 'A wing\nin a slipstream'}}
    """
    documents: dict[str, dict[str, list[str]]] = {}
    fields: dict[str, list[str]] | None = None
    lines: list[str] | None = None
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), start=1):
        if opening := _DOCUMENT.fullmatch(line):
            if opening[1] in documents:
                raise ValueError(f"Line {number} repeats the SMART document id {opening[1]!r}; keep ids unique.")
            fields = documents[opening[1]] = {}
            lines = None
        elif fields is not None and (tag := _FIELD.fullmatch(line)):
            lines = fields.setdefault(tag[1], [])
        elif lines is not None:
            lines.append(line.rstrip())
        elif line.strip():
            raise ValueError(f"Line {number} is outside any SMART field; put '.I id' and a tag such as '.W' above it.")
    return {
        name: {letter: "\n".join(body).strip() for letter, body in document.items()}
        for name, document in documents.items()
    }
