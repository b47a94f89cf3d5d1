"""Finding words in text of any script, and the stop lists and stemmers that act on them."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cache
from itertools import chain, groupby, pairwise

# Scripts written without spaces: Thai and Lao, Myanmar, Khmer, the iteration mark and kana, and Han.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_UNSPACED_RUN = re.compile(f"([{_UNSPACED}]+)")
# A Hangul syllable is one character and often a whole word.
_HANGUL = "\uac00-\ud7a3"
_JOINERS = "\u200c\u200d"
_SOFT_HYPHEN = "\u00ad"
# What is left of "didn't" or "we'll" after splitting at the apostrophe.
_CONTRACTIONS = "aren couldn didn doesn don hadn hasn isn ll mustn shouldn ve wasn weren wouldn"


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
    from nltk.stem import PorterStemmer, SnowballStemmer

    if stemmer == "porter":
        return PorterStemmer().stem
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
