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


class UnreadableError(Exception):
    """A file that is damaged, or locked by a password."""


def _pdf(data: bytes) -> str:
    pypdf, log = optional("pypdf", "PDF files"), logging.getLogger("pypdf")
    level = log.level
    # It logs each flaw that it works around.
    log.setLevel(logging.CRITICAL)
    try:
        pages = [page.extract_text() for page in pypdf.PdfReader(BytesIO(data)).pages]
    except Exception as error:  # A damaged file can fail anywhere in the parser.
        raise UnreadableError from error
    finally:
        log.setLevel(level)
    return _BROKEN_WORD.sub("", "\n".join(pages))


def _docx(data: bytes) -> str:
    """The body, with its tables, and without headers, footers or comments."""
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
    pieces = body.iter(*(_WORD + tag for tag in ("p", "br", "tab", "t")))
    return "".join(each.text or "" if each.tag == _WORD + "t" else "\n" for each in pieces)


READERS: dict[str, Callable[[bytes], str]] = {".pdf": _pdf, ".docx": _docx}
