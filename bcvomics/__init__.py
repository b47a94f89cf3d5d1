"""Choose the number of components of a matrix by bi-cross-validation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core import __version__ as __version__

if TYPE_CHECKING:
    from . import datasets, pl, pp, text, tl
    from ._factorizer import Factorizer
    from ._report import report
    from .baselines import compare
    from .core.engine import cross_validate
    from .core.notices import BCVWarning
    from .core.result import Result, Stability
    from .io import read

__all__ = [
    "BCVWarning",
    "Factorizer",
    "Result",
    "Stability",
    "compare",
    "cross_validate",
    "datasets",
    "pl",
    "pp",
    "read",
    "report",
    "text",
    "tl",
]

# Names load on first use, so that `bcvomics --help` does not wait for numba and scanpy.
_HOMES = {
    "BCVWarning": "core.notices",
    "Factorizer": "_factorizer",
    "Result": "core.result",
    "Stability": "core.result",
    "compare": "baselines",
    "cross_validate": "core.engine",
    "read": "io",
    "report": "_report",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
