"""The SMART format of the classic retrieval collections (MED, CISI, CRAN)."""

import re

_DOCUMENT = re.compile(r"\.I[ \t]+(\S+)\s*")
_FIELD = re.compile(r"\.([A-Z])\s*")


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
