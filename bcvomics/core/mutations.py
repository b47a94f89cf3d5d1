"""The types of mutation by which a catalogue is counted, however a tool spells them."""

import re
from collections.abc import Collection, Iterable
from itertools import product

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
    r"|(?:X?\d\+?[:._])?(?:DEL|INS)[:._](?:[CTRM]|REPEATS?|REP|MH)[:._][\d+:._]+)"
)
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
