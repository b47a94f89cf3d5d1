"""The types of mutation by which a catalogue is counted, however a tool spells them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations, permutations, product
from typing import Any

SUBSTITUTIONS = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
# As COSMIC spells them, in the order in which they are drawn.
TYPES = [f"{before}[{change}]{after}" for change, before, after in product(SUBSTITUTIONS, "ACGT", "ACGT")]

_BASE = "[ACGT]"
_BEFORE, _OLD, _NEW, _AFTER = (f"(?P<{part}>{_BASE})" for part in ("before", "old", "new", "after"))
# A[C>T]G, C>T:ACG, CT A.G, ACG>ATG, and ACG>T or ACGT. R puts a point for each sign.
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_BEFORE}[\[(._]{_OLD}[>.]{_NEW}[\])._]{_AFTER}",
        rf"{_OLD}[>.]?{_NEW}(?:[:_. ]|\sAT\s){_BEFORE}(?:(?P=old)|[._]){_AFTER}",
        rf"{_BEFORE}{_OLD}{_AFTER}[>._](?P=before){_NEW}(?P=after)",
        rf"{_BEFORE}{_OLD}{_AFTER}[>._]?{_NEW}",
    )
]
# Substitutions in any context, doublets such as AC>CA, and indels such as 1:Del:C:0 or DEL_C_1_0; any with a strand.
_OF_ANY_CLASS = re.compile(
    rf"(?:[TUBNQ][:_])?(?:{_BASE}*\[{_BASE}+>{_BASE}+\]{_BASE}*|{_BASE}{{2}}[>.]{_BASE}{{2}}"
    rf"|{_BASE}>{_BASE}:(?:{_BASE}{{3}}|{_BASE}{{5}})"
    r"|(?:X?\d\+?[:._])?(?:DEL|INS)[:._](?:[CTRM]|REPEATS?|REP|MH)[:._][\d+:._]+)"
)
# Some tools spread a type over several columns, such as C>A and ACA, or DEL, MH, 5+ and 1.
_PART, _MOST_PARTS = re.compile(r"[\W\dACGTUBNQ_]+|.*(DEL|INS|REP|MH).*", re.IGNORECASE), 4
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


def mutation_types(names: Iterable[object]) -> list[str] | None:
    """The names as in `TYPES`, if each is another of them."""
    found: list[str] = []
    for name in names:
        match = next(filter(None, (each.fullmatch(str(name).strip().upper()) for each in _SPELLINGS)), None)
        if match is None:
            return None
        before, old, new, after = match.group("before", "old", "new", "after")
        if old in "AG":
            after, old, new, before = (base.translate(_COMPLEMENT) for base in (before, old, new, after))
        found.append(f"{before}[{old}>{new}]{after}")
    return found if found and len(set(found) & set(TYPES)) == len(found) else None


def is_catalogue(names: Collection[object]) -> bool:
    """Whether every one of these variables is a type of substitution, doublet or indel."""
    return bool(mutation_types(names)) or all(_OF_ANY_CLASS.fullmatch(str(name).strip().upper()) for name in names)


def joined(parts: Sequence[Sequence[str]]) -> list[str]:
    """One name from several labels, in the order and with the sign that spell types of mutation, if any do."""
    for order, sign in product(permutations(parts) if 1 < len(parts) <= _MOST_PARTS else (), ":>"):
        if is_catalogue([sign.join(each[0] for each in order)]):
            return list(map(sign.join, zip(*order, strict=True)))
    return list(map(":".join, zip(*parts, strict=True)))


def spelling_types(columns: Mapping[int, Any]) -> list[int]:
    """The fewest of these columns of text that spell another type of mutation in each row."""
    parts = [j for j in sorted(columns)[: 2 * _MOST_PARTS] if _PART.fullmatch(columns[j][0])]
    # A running number would make any names unique.
    repeating = [j for j in parts if len(set(columns[j])) < len(columns[j])]
    for group in (each for size in range(_MOST_PARTS) for each in combinations(repeating if size else parts, size + 1)):
        if is_catalogue(joined([columns[j][:1] for j in group])):
            names = joined([columns[j] for j in group])
            if len(set(names)) == len(names) and is_catalogue(names):
                return list(group)
    return []
