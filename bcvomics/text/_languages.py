"""Documents in a second language, which share no words with the rest and so pass for a topic."""

from collections import Counter
from functools import cache
from typing import Any

import numpy as np

from ..core.notices import Notice, alert, count, remark, some, use
from ._words import find_words, normalise, stop_list

_MOST_DOCUMENTS, _CHARACTERS, _FEWEST_WORDS, _CONFIDENT = 400, 600, 8, 0.9
# A language matters from this share of the documents on, and from so many.
_SHARE, _FEWEST_DOCUMENTS = 0.04, 4
# English has at least this share of stop words. A real language has many more words than a list of keywords or codes.
_STOP_WORDS, _FEWEST_DISTINCT = 0.2, 40
_UNKNOWN = "zxx"
_NAMES = {
    **{"ar": "Arabic", "de": "German", "en": "English", "es": "Spanish", "fr": "French", "hi": "Hindi"},
    **{"it": "Italian", "ja": "Japanese", "ko": "Korean", "nl": "Dutch", "pl": "Polish", "pt": "Portuguese"},
    **{"ru": "Russian", "sv": "Swedish", "tr": "Turkish", "zh": "Chinese"},
}


@cache
def _identifier() -> Any:
    from py3langid.langid import MODEL_FILE, LanguageIdentifier

    return LanguageIdentifier.from_model_file(MODEL_FILE, norm_probs=True)


def _confident_languages(texts: list[str]) -> tuple[Counter[str], int]:
    """How many of a sample of the longer documents are clearly in each language, and the size of that sample."""
    heads = [text[:_CHARACTERS] for text in texts[:: -(-len(texts) // _MOST_DOCUMENTS)]]
    sample = [(head, words) for head in heads if len(words := find_words(normalise(head))) >= _FEWEST_WORDS]
    english = stop_list("english")
    is_english = [sum(word in english for word in words) >= _STOP_WORDS * len(words) for _, words in sample]
    found = Counter({"en": sum(is_english)})
    # The model takes a second to load, which a corpus that is plainly English can do without.
    if len(sample) - found["en"] >= max(_SHARE * len(sample), _FEWEST_DOCUMENTS):
        vocabularies: dict[str, set[str]] = {}
        for (head, words), known in zip(sample, is_english, strict=True):
            code, confidence = ("en", 0.0) if known else _identifier().classify(head)
            if confidence >= _CONFIDENT and code != _UNKNOWN:
                found[code] += 1
                vocabularies.setdefault(code, set()).update(word for word in words if word.isalpha())
        for code in vocabularies.keys() - {"en"}:
            found[code] *= len(vocabularies[code]) >= _FEWEST_DISTINCT
    return +found, len(sample)


def mixture_alerts(texts: list[str]) -> list[Notice]:
    """Name the languages, if there is more than one."""
    found, size = _confident_languages(texts)
    common = {code: n for code, n in found.most_common() if n >= max(_SHARE * size, _FEWEST_DOCUMENTS)}
    if len(common) < 2 or sum(common.values()) < size / 2:
        return []
    shares = ", ".join(f"{n / size:.0%} {_NAMES.get(code, repr(code))}" for code, n in common.items())
    first, second, *_ = common
    return [
        alert(
            "several_languages",
            f"The documents are in more than one language ({shares}). Languages share few words, so the topics will be "
            f"the languages. Take one at a time, with {use(language=first)} or {use(language=second)} in "
            "bcv.text.vectorize.",
            concerns=common,
        )
    ]


def in_language(texts: list[str], code: str, names: list[str]) -> tuple[np.ndarray, list[Notice]]:
    """Which documents to keep. Each goes to the likeliest of the languages that the corpus clearly has."""
    if code not in _identifier().labels:
        raise ValueError(f"`language` takes a code such as 'en', 'es' or 'de', not {code!r}.")
    found, size = _confident_languages(texts)
    present = {code, *(each for each, n in found.items() if n >= _SHARE * size / 4)}
    ranked = (_identifier().rank(text[:_CHARACTERS]) for text in texts)
    keep = np.array([next(each for each, _ in ranking if each in present) == code for ranking in ranked])
    if keep.sum() < 2:
        raise ValueError(f"{use(language=code)} leaves nothing. The documents are in {some(list(found))}.")
    others = [name for name, kept in zip(names, keep, strict=True) if not kept]
    text = f"Left out {count(len(others), 'document')} not in {_NAMES.get(code, repr(code))}."
    return keep, [remark("other_languages_left_out", text, concerns=others)]
