"""The rules of docs/architecture.md that a scan of the source can hold."""

import argparse
import ast
import inspect
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bcvomics as bcv
from bcvomics.cli._flags import parser
from bcvomics.cli._shell import flag, for_the_shell
from bcvomics.core.notices import remedies_in

ROOT = Path(bcv.__file__).parent
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in sorted(ROOT.rglob("*.py"))}
FLAGS = {name for command in ("rank", "topics") for name in parser().parse_args([command, "file"]).flags}


def imported(path, tree):
    """The package's modules that a file imports at its top."""
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                options = (
                    base / f"{name.name}.py",
                    base / name.name / "__init__.py",
                    Path(f"{base}.py"),
                    base / "__init__.py",
                )
                yield next(each for each in options if each in TREES)


def test_imports_run_one_way():
    graph = {path: set(imported(path, tree)) - {path} for path, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)
    assert not [
        path for path in graph if path.parts[0] == "core" and any(each.parts[0] != "core" for each in graph[path])
    ]


def test_within_the_core_only_matrix_tells_dense_from_sparse():
    inside = [path for path in TREES if path.parts[0] == "core" and path.parts[1] != "matrix"]
    assert not [path for path in inside if "issparse" in (ROOT / path).read_text(encoding="utf-8")]


def calls(tree, names):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "id", "") in names]


def messages(tree):
    """The texts that a module raises or puts in a notice."""
    for call in calls(tree, ["ValueError", "alert", "remark", "require_memory", "require_time"]):
        for argument in call.args[call.func.id in ("alert", "remark") :]:
            yield from (node.value for node in ast.walk(argument) if isinstance(getattr(node, "value", 0), str))


def kinds_of_notice() -> set[str]:
    """The first argument of each call that makes a notice. One that is not spelt out must be passed on from another."""
    kinds = set()
    for path, tree in TREES.items():
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            if re.fullmatch(r"alert|remark|Notice|(\w+\.)*notes\.(add|warn)", ast.unparse(call.func)):
                if isinstance(kind := call.args[0], ast.Constant):
                    kinds.add(kind.value)
                else:
                    assert path.as_posix() in ("core/notices.py", "io/_source.py"), f"{path}:{call.lineno}"
    return kinds


def test_the_page_of_checks_lists_every_kind_of_notice_and_no_other():
    page = (Path(__file__).parents[1] / "docs" / "checks.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`.+?`) \|", page, re.MULTILINE)
    listed = [kind for cell in first_cells for kind in re.findall(r"`(\w+)`", cell) if kind != "kind"]
    assert sorted(listed) == sorted(kinds_of_notice())
    assert len(listed) <= 60


def test_every_option_that_advice_names_exists():
    modules = [getattr(bcv, name) for name in ("tl", "pp", "pl", "text")]
    functions = [
        bcv.read,
        bcv.cross_validate,
        bcv.Factorizer,
        *(getattr(module, name) for module in modules for name in module.__all__),
    ]
    known = {name for function in functions for name in inspect.signature(function).parameters}
    for path, tree in TREES.items():
        names = [each.arg for call in calls(tree, ["use"]) for each in call.keywords if each.arg]
        names += [name for text in messages(tree) for options in remedies_in(text) for name in options]
        names += [name for text in messages(tree) for name in re.findall(r"`(\w+)`", text)]
        assert not [name for name in names if name not in known and flag(name) not in FLAGS], path


@pytest.mark.parametrize("package", ["core", "io", "pp", "text"])
def test_no_message_that_the_shell_can_print_spells_an_option_as_in_python(package):
    options = "|".join(name[2:].replace("-", "_") for name in FLAGS if name.startswith("--"))
    spelled = re.compile(rf"(?<![\w(.])({options})=|\b(max_rank|mask_var|n_repeats|n_top_genes)\b")
    flags = dict.fromkeys(FLAGS, argparse.Action([], "")) | parser().parse_args(["rank", "file"]).flags
    texts = [text for path, tree in TREES.items() if path.parts[0] == package for text in messages(tree)]
    printed = [re.sub(r"\S+ \(in Python\)", "", for_the_shell(text, flags)) for text in texts]
    assert not [text for text in printed if spelled.search(text)]
