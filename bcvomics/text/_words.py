"""From text of any script to words: markup, languages, stop lists and stemmers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache
from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np

from ..core.notices import Notice, alert, count, remark, some, use
from ..io._documents import has_markup, without_markup

# Scripts written without spaces: Thai and Lao, Myanmar, Khmer, the iteration mark and kana, and Han.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
# A Hangul syllable is one character and often a whole word.
_HANGUL = "\uac00-\ud7a3"
_JOINERS = "\u200c\u200d"
_SOFT_HYPHEN = "\u00ad"
# What is left of "didn't" or "we'll" after splitting at the apostrophe.
_CONTRACTIONS = "aren couldn didn doesn don hadn hasn isn ll mustn shouldn ve wasn weren wouldn"

_LINK = re.compile(r"(?:\b(?:https?|ftp)://|\bwww\.|\bpic\.twitter\.com/)[!#-;=?-~]+", re.IGNORECASE)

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


def normalise(text: str) -> str:
    """Lower-case text in which each accented letter and ligature has one spelling."""
    return unicodedata.normalize("NFKC", text.replace(_SOFT_HYPHEN, "")).lower()


def find_words(text: str) -> list[str]:
    """The words of normalised text; character pairs stand in for words where the script has no spaces."""
    word, character = _patterns()
    found: list[str] = []
    for position, part in enumerate(_UNSPACED_RUN.split(text)):
        if position % 2 == 0:
            found += word.findall(part)
            continue
        for run in re.findall(f"(?:{character.pattern})+", part):
            found += [a + b for a, b in pairwise(character.findall(run))] or [run]
    return found


def is_unspaced(word: str) -> bool:
    """Whether a word is in a script that is written without spaces."""
    return _UNSPACED_RUN.match(word) is not None


def stop_list(stop_words: str | Iterable[str] | None) -> frozenset[str]:
    """The ``stop_words`` option as a set of normalised words."""
    if stop_words is None:
        return frozenset()
    if not isinstance(stop_words, str):
        return frozenset(map(normalise, stop_words))
    if stop_words != "english":
        raise ValueError(
            f"The only built-in stop list is 'english', not {stop_words!r}. Pass a list of words, or stop_words=None, "
            "max_df=0.5, which drops the commonest words of any language."
        )
    from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

    return frozenset(ENGLISH_STOP_WORDS).union(_CONTRACTIONS.split())


def stem_function(stemmer: str | Callable[[str], str] | None) -> Callable[[str], str]:
    """The ``stemmer`` option as a function."""
    if stemmer is None:
        return str
    if callable(stemmer):
        return stemmer
    from nltk.stem import SnowballStemmer

    if stemmer == "arabic":
        # nltk's Arabic stemmer carries what it found in one word over to the next.
        return lambda word: SnowballStemmer(stemmer).stem(word)
    if stemmer in SnowballStemmer.languages:
        return SnowballStemmer(stemmer).stem
    raise ValueError(
        f"Unknown stemmer {stemmer!r}. Use None, a function of one word, or one of: "
        f"{', '.join(SnowballStemmer.languages)}."
    )


@cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Patterns for one word, and for one letter with its marks."""
    # `\w` leaves out combining marks, so it would cut a Devanagari word at every vowel sign.
    marks = ""
    codes = chain(range(0x300, 0x20000), range(0xE0100, 0xE01F0))
    for is_mark, run in groupby(map(chr, codes), key=lambda c: unicodedata.category(c)[0] == "M"):
        if is_mark:
            characters = list(run)
            marks += f"{characters[0]}-{characters[-1]}"
    letter = r"[^\W\d_]"
    rest = rf"(?:[^\W_]|[{_JOINERS}]?[{marks}]|[{_JOINERS}](?={letter}))"
    return re.compile(f"{letter}{rest}+|[{_HANGUL}]"), re.compile(f"{letter}[{marks}]*")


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
    return result, [remark("left_out", f"Removed {' and '.join(done)}; keep_markup=True keeps them.")]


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
    text = (
        f"The documents are in more than one language ({shares}). Languages share few words, so the topics will be the "
        f"languages. Take one at a time, with {use(language=first)} or {use(language=second)} in bcv.text.vectorize."
    )
    return [alert("several_languages", text, concerns=common)]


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
    return keep, [remark("left_out", text, concerns=others)]
