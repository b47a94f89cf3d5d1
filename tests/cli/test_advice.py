import pickle
import shlex

import pytest

from bcvomics.cli._flags import parser, with_negative_values
from bcvomics.cli._shell import for_the_shell
from bcvomics.core.notices import alert, from_json, to_json, use

RANK, DEMO = (parser().parse_args(words).flags for words in (["rank", "file"], ["demo"]))
MESSAGE = f"Try whiten=True or {use(folds=(5, 5), rule='knee')}; raise max_rank. It has {'loss=3'!r}."


def test_each_side_gets_its_own_spelling_and_the_users_text_is_left_alone():
    assert MESSAGE == """Try whiten=True or folds=(5, 5), rule="knee"; raise max_rank. It has 'loss=3'."""
    assert for_the_shell(MESSAGE, RANK) == "Try --whiten or --folds 5x5 --rule knee; raise --max-rank. It has 'loss=3'."


def test_a_flag_that_the_command_lacks_is_never_advised():
    assert "--" not in for_the_shell(MESSAGE, DEMO)
    assert for_the_shell(use(transpose=False), RANK) == "transpose=False (in Python)"


@pytest.mark.parametrize(
    "options",
    [
        {"whiten": False},
        {"folds": (2, 3)},
        {"layer": "it's $HOME"},
        {"layer": "-x"},
        {"mask_var": None},
        {"covariates": ["a b", "c"]},
        {"missing_codes": [-9, -8]},
        {"header": True},
    ],
)
def test_advice_parses_back_to_what_it_meant(options):
    words = shlex.split(for_the_shell(use(**options), RANK))
    parsed = parser().parse_args(with_negative_values(["rank", "file", *words]))
    assert {name: getattr(parsed, name) for name in options} == options


def test_parts_survive_storage_and_an_exception_from_another_process():
    notice = alert("example", f"{MESSAGE} Use adata.to_memory()", concerns=["a"])
    (stored,) = from_json(to_json([notice]))
    assert (stored, stored.remedies) == (notice, [{"whiten": True}, {"folds": (5, 5), "rule": "knee"}])
    for text in (stored.text, str(pickle.loads(pickle.dumps(ValueError(notice.text))))):
        assert for_the_shell(text, RANK) == for_the_shell(MESSAGE, RANK) + " Use --no-backed"


@pytest.mark.parametrize(
    "text", ["mask_var.csv: 'a' is empty", "Call f(adata, max_rank=3).", "It's 'max_rank', in 2 rows"]
)
def test_names_of_files_calls_and_quotations_are_no_options(text):
    assert (for_the_shell(text, RANK), alert("example", text).remedies) == (text, [])
