"""The text of PDF and Word files."""

import logging
import re
import zipfile
from collections.abc import Callable
from io import BytesIO

from ..source.content import check_bytes
from ..source.libraries import optional

_BROKEN_WORD = re.compile(r"(?<=[^\W\d_])-\n(?=[a-zà-ÿ])")
_WORD = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"
# Word keeps a second copy of each text box for older programs, and of moved text where it was. "rt" is a reading aid.
_UNREAD = (
    "{http://schemas.openxmlformats.org/markup-compatibility/2006}Fallback",
    *(_WORD + tag for tag in ("moveFrom", "del", "rt")),
)
_SIGNS = {_WORD + tag: "\n" for tag in ("br", "cr", "tab", "ptab", "sym")} | {_WORD + "noBreakHyphen": "-"}


class UnreadableError(Exception):
    """A file that is damaged, or locked by a password."""


def _pdf(data: bytes) -> str:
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
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise UnreadableError from error
    finally:
        log.setLevel(level)
    return _BROKEN_WORD.sub("", "\n".join(pages))


def _docx(data: bytes) -> str:
    """The body, with its tables and text boxes, and without headers, footers or comments."""
    docx = optional("docx", "Word files")
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile as error:
        raise UnreadableError from error
    check_bytes(size)
    try:
        body = docx.Document(BytesIO(data)).element.body
    except Exception as error:  # As above.
        raise UnreadableError from error
    for element in list(body.iter(*_UNREAD)):
        element.clear()
    # python-docx's own text omits tracked insertions and text boxes. A box's paragraphs lie inside another
    # paragraph, so they are taken out first.
    lines = []
    for paragraph in reversed(list(body.iter(_WORD + "p"))):
        lines.append("".join(_SIGNS.get(each.tag, each.text or "") for each in paragraph.iter(_WORD + "t", *_SIGNS)))
        paragraph.clear()
    return "\n".join(reversed(lines))


READERS: dict[str, Callable[[bytes], str]] = {".pdf": _pdf, ".docx": _docx}
