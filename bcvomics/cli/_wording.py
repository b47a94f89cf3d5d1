"""Messages name Python arguments; at the shell they should name flags."""

import re

_SWITCHES = "whiten|rotate|transpose|backed|tfidf|log"
_ANSWERS = {"True": "yes", "False": "no", "None": "none"}
_WITH_VALUES = (
    "model|max_rank|ranks|folds|n_repeats|rule|residual|loss|layer|obsm|mask_var|pivot|sheet|encoding|sep|decimal|"
    "header|row_names|annotations|n_top_genes|target_sum|floor|normalize|key|missing_codes|unanswered|column|"
    "stop_words|stemmer|min_df|max_df"
)
_VALUE = r"""\([^()]*\)|\[[^][]*\]|"[^"]*"|'[^']*'|-?\w+(?:\.\d+)?|"""
_PHRASES = {
    "bcv.pp.recipe_counts, or recipe_microarray": "--recipe counts or microarray",
    "read it with bcvomics.text.read_corpus": "use bcvomics topics",
    "read documents with bcvomics.text.read_corpus": "use bcvomics topics for documents",
    '"pca" or "svd"': "pca or svd",
    "Load the matrix (adata.to_memory())": "Load the matrix (--no-backed)",
}
# The first alternative passes over quoted names, which are the user's own text.
_ARGUMENT = re.compile(
    rf"(?<!\w)'[^']*'|\b(?P<switch>{_SWITCHES})=(?P<on>True|False)|\b(?P<name>{_WITH_VALUES})=(?P<value>{_VALUE})"
    r"|\b(?P<bare>max_rank|n_repeats|mask_var|n_top_genes|min_df|max_df|n_jobs|random_state|key_added)\b"
)


def flag(name: str) -> str:
    """The flag of a Python argument."""
    return f"--{name.replace('_', '-')}"


def _as_flag(found: re.Match[str]) -> str:
    if found["switch"]:
        return flag(found["switch"] if found["on"] == "True" else f"no_{found['switch']}")
    if not found["name"]:
        return flag(found["bare"]) if found["bare"] else found[0]
    value = _ANSWERS.get(found["value"], found["value"])
    if value.startswith(("(", "[")):
        value = ("x" if found["name"] == "folds" else ",").join(part.strip() for part in value[1:-1].split(","))
    value = re.sub(r"""["']([\w-]+)["']""", r"\1", value)
    return f"{flag(found['name'])} {value}".rstrip()


def for_the_shell(message: str) -> str:
    """The message with `whiten=True` as `--whiten`, `folds=(5, 5)` as `--folds 5x5`, and so on."""
    for phrase, instead in _PHRASES.items():
        message = message.replace(phrase, instead)
    return _ARGUMENT.sub(_as_flag, message)
