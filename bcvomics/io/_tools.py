"""The tables that well-known tools write. Each is recognised only by names that no other table would have."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

from ._layout import Layout, declared_separator, records
from ._spelling import is_text

_QUALTRICS_SIGNATURE = {
    *("startdate", "responseid", "durationinseconds", "recordeddate", "userlanguage"),
    *("distributionchannel", "responseset", "externaldatareference"),
}
_QUALTRICS_OWN = re.compile(
    r"(start|end|recorded)date|status|ipaddress|progress|duration(in)?seconds|finished|response(id|set|type)"
    r"|recipient(lastname|firstname|email)|external(data)?reference|location(latitude|longitude|accuracy)"
    r"|distributionchannel|userlanguage|q(recaptcha|relevantid|totalduration|ballotbox|url|duplicate).*"
)
_QUALTRICS_TIMER = re.compile(r".+(firstclick|lastclick|pagesubmit|clickcount)")
_QUALTRICS_EXTRA = re.compile(r".*_(DO|TEXT|DO_.*)")
_QUALTRICS_QUESTION = re.compile(r"QID\d+[\d_#x]*")
_OLD_QUALTRICS_NAME = re.compile(r"V([1-9]|10)")
_SEQUENCE = {"chr", "chrom", "chromosome", "seqname", "seqnames", "strand"}
_LOCUS = {*_SEQUENCE, "start", "end", "length", "width"}
# From the most processed to the least. Without a sample's name after it, each is a total.
_MAXQUANT_VALUES = ("lfq intensity ", "reporter intensity corrected ", "reporter intensity ", "intensity ", "ibaq ")
_MAXQUANT_SIGNATURE = re.compile(
    r"(majority )?protein ids|razor unique peptides|unique peptides|sequence coverage|mol weight kda"
    r"|only identified by site|ms ms count|leading razor protein|(lfq|reporter) intensity .*"
)
_MAXQUANT_STATISTIC = re.compile(
    r"(razor )?(unique )?(razor )?(peptides|sequence coverage)|mol weight.*|score|q value|reverse|pep"
    r"|(potential )?contaminant|only identified by site|intensity|ms ms count|number of proteins"
)
_MAXQUANT_OWN = re.compile(
    rf"({_MAXQUANT_STATISTIC.pattern}|(lfq|reporter) intensity|ibaq|top3|ratio|fraction|experiment|peptide"
    r"|sequence lengths?|identification type|best ms ms|length|mass|charges|missed cleavages|[a-z] count)( .*)?"
    r"|(.* )?(ids?|positions?)"
)
_ILLUMINA_VALUES = re.compile(r"\bavg (signal|beta)\b")
_ILLUMINA_PROBES = re.compile(r"probe ?id|target ?id|id ref|ilmn ?id|ref id")
_ILLUMINA_DETECTION = re.compile(r"\bdetection ?p ?val")
_ILLUMINA_OWN = re.compile(
    r"\b(detection|bead std(err|ev)|avg nbeads|narrays|array stdev|(min|max) signal|signal [ab]|intensity|id|index)\b"
)
_UNASSIGNED = re.compile(
    r"(__)?(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)


@dataclass(frozen=True)
class Tool:
    """What a tool's table holds besides its values: its own `bookkeeping`, and `uncertain` columns that could be data.

    `intensities` are the columns in which it writes 0 where it measured nothing.
    """

    name: str
    bookkeeping: frozenset[int]
    uncertain: frozenset[int] = frozenset()
    row_names: int | None = None
    samples_in_columns: bool = True
    intensities: frozenset[int] = frozenset()


def recognise(names: list[str], import_ids: list[str] | None = None) -> Tool | None:
    """The tool that writes such a header. `import_ids` are from Qualtrics' third line."""
    header = "\t".join(names).lower()
    if import_ids or _is_qualtrics(names):
        return _qualtrics(names, import_ids or [""] * len(names))
    if "intensity" in header or "ibaq" in header or "avg" in header or "detection" in header:
        # R and SPSS turn spaces and signs into points or underscores.
        words = [" ".join(re.findall(r"[^\W_]+", name.lower())) for name in names]
        if tool := _maxquant(words) or _illumina(words):
            return tool
    return _feature_counts([name.lower() for name in names])


def _where(flags: Iterable[Any]) -> frozenset[int]:
    return frozenset(j for j, flag in enumerate(flags) if flag)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _is_qualtrics(names: list[str]) -> bool:
    return len(_QUALTRICS_SIGNATURE.intersection(map(_letters, names[:30]))) >= 3


def _qualtrics(names: list[str], import_ids: list[str]) -> Tool:
    plain, own, uncertain = list(map(_letters, names)), set(), set()
    for j, (name, import_id) in enumerate(zip(names, import_ids, strict=True)):
        if _QUALTRICS_QUESTION.fullmatch(import_id):
            continue
        is_timer = any(map(_QUALTRICS_TIMER.fullmatch, (plain[j], _letters(import_id))))
        # Its scores are numbered from 0, which items are not.
        is_extra = _QUALTRICS_EXTRA.fullmatch(name) or (re.fullmatch(r"SC\d+", name) and "SC0" in names)
        if is_timer or _QUALTRICS_OWN.fullmatch(plain[j]) or re.fullmatch(r"SC_\w+|.*_DO", import_id):
            own.add(j)
        elif is_extra:
            uncertain.add(j)
    row_names = plain.index("responseid") if "responseid" in plain else None
    return Tool("Qualtrics", frozenset(own), frozenset(uncertain), row_names, samples_in_columns=False)


def loci(names: list[str]) -> frozenset[int]:
    """The columns of a genomic position. Without a chromosome or a strand, a start and an end may be anything."""
    lower = [name.lower().lstrip("# ").replace("chromstart", "start").replace("chromend", "end") for name in names]
    is_locus = {"start", "end"} <= set(lower) and set(lower) & _SEQUENCE
    return _where(name in _LOCUS for name in lower) if is_locus else frozenset()


def _feature_counts(names: list[str]) -> Tool | None:
    if "geneid" not in names or not (found := loci(names) or _where(name == "length" for name in names)):
        return None
    first = names.index("geneid")
    beside = frozenset(j for j in found if found.issuperset(range(first + 1, j)))
    return Tool("featureCounts", beside, found - beside, first)


def _maxquant(words: list[str]) -> Tool | None:
    if not any(map(_MAXQUANT_SIGNATURE.fullmatch, words)) or not any(map(_MAXQUANT_STATISTIC.fullmatch, words)):
        return None
    kinds = [
        {j: name.removeprefix(prefix) for j, name in enumerate(words) if name.startswith(prefix)}
        for prefix in _MAXQUANT_VALUES
    ]
    kinds = [{j: rest for j, rest in kind.items() if not re.match(r"peptides$|count\b", rest)} for kind in kinds]
    is_silac = any(name.startswith("ratio h l") for name in words)
    for prefix, kind in zip(_MAXQUANT_VALUES, kinds, strict=True):
        totals = _channel_totals(set(kind.values()), is_silac=is_silac, is_reporter=prefix.startswith("reporter"))
        if len(values := {j for j, rest in kind.items() if rest not in totals}) > 1:
            others, own = frozenset(range(len(words))) - values, _where(map(_MAXQUANT_OWN.fullmatch, words))
            return Tool("MaxQuant", others & own, others - own, intensities=frozenset().union(*kinds))
    return None


def _channel_totals(names: set[str], *, is_silac: bool, is_reporter: bool) -> set[str]:
    """Beside "L s1" and "H s1", "L" is a sum over the samples, and "s1" one over the labels."""
    pairs = {match.groups() for name in names if (match := re.fullmatch(r"(\d+|[lmh]) (.+)", name))}
    if is_reporter:
        return {channel for channel, _ in pairs}
    samples = {sample for channel, sample in pairs if channel == "l" and ("h", sample) in pairs}
    return samples | set("lmh") if samples and (is_silac or samples <= names) else set()


def _illumina(words: list[str]) -> Tool | None:
    has_probes = any(map(_ILLUMINA_PROBES.fullmatch, words))
    detection = _where(
        _ILLUMINA_DETECTION.search(name) or (has_probes and "detection" in name.split()) for name in words
    )
    signals, own = _where(map(_ILLUMINA_VALUES.search, words)), _where(map(_ILLUMINA_OWN.search, words))
    if len(signals) > 1 and (has_probes or len(detection) == len(signals)):
        others = frozenset(range(len(words))) - signals
        return Tool("Illumina", others & own, others - own) if len(others) > 1 else None
    steps = {second - first for first, second in pairwise(sorted(detection))}
    is_regular = len(steps) == 1 and len(detection) <= len(words) / 2
    return Tool("Illumina", detection) if is_regular and (has_probes or 3 * len(detection) > len(words)) else None


def qualtrics_layout(data: bytes, sep: str) -> Layout | None:
    """The layout, if Qualtrics has put each question's wording, and maybe JSON, below the names."""
    if not re.search(rb"(?i)ImportId|Response ?Id|Start ?Date", data[: 2**16]):
        return None
    filled = (row for row in records(data, sep) if any(row.cells) and (row.line > 1 or not declared_separator(data)))
    top = list(islice(filled, 12))
    # Somebody may have put a title above.
    marked = next((i for i, row in enumerate(top) if any("ImportId" in cell for cell in row.cells[:5])), 2)
    top = top[max(marked - 2, 0) :]
    if len(top) < 3 or len(top[0].cells) != len(top[1].cells):
        return None
    names, questions = top[0].cells, top[1].cells
    # The older export numbers its own columns, and names them in the second row.
    if _is_qualtrics(questions):
        names = [
            below if _OLD_QUALTRICS_NAME.fullmatch(name) else name for name, below in zip(names, questions, strict=True)
        ]
    has_json = any("ImportId" in cell for cell in top[2].cells)
    # Every row of answers has a number or a date among its bookkeeping.
    worded = all(not cell or (is_text(cell) and not cell[0].isdigit()) for cell in questions[:5])
    body = top[3:] if has_json else top[2:]
    if not body or not (has_json or (_is_qualtrics(names) and _is_qualtrics(questions) and worded)):
        return None
    found = (re.search(r'ImportId\W+([^"\']*)', cell) for cell in top[2].cells)
    import_ids = ([match[1] if match else "" for match in found] + [""] * len(names))[: len(names)]
    return Layout(sep, len(names), body[0].offset, names, questions, import_ids if has_json else None)


def unassigned_reads(names: Sequence[str]) -> list[int]:
    """Where HTSeq and STAR count the reads that belong to no gene."""
    found = [i for i, name in enumerate(names) if ("_" in name or name == "ambiguous") and _UNASSIGNED.fullmatch(name)]
    # Old versions of HTSeq wrote no underscores in front, and one or two such names can be ordinary words.
    is_certain = any(names[i].startswith("__") or names[i] in ("N_noFeature", "too_low_aQual") for i in found)
    return found if is_certain or len(found) > 2 else []


def decoys(annotations: Any) -> list[str]:
    """The rows that MaxQuant marks as no protein of the sample."""
    flags = [name for name in annotations.columns if re.fullmatch(r"(?i)reverse|(potential.)?contaminant", name)]
    return annotations.index[(annotations[flags] == "+").any(axis=1)].tolist() if flags else []
