"""The table of aims. Each folder holds one question with its method, its fit and its description, as an `AIM`.

A folder is imported when it is first needed, so that the command can list the aims without loading NumPy.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

if TYPE_CHECKING:
    from .base import Aim

AimName: TypeAlias = Literal["predict", "themes", "detect", "sources"]
# For each value of `aim`, its folders. The model chooses among them.
AIMS = {
    "predict": ("predict",),
    "themes": ("scales", "topics"),
    "detect": ("detect",),
    "sources": ("sources",),
}
DEFAULT_AIM: AimName = "predict"


def aims_named(name: str) -> "list[Aim]":
    """The records of one value of `aim`."""
    return [import_module(f".{folder}", __name__).AIM for folder in AIMS[name]]


def aim_of(params: Mapping[str, Any]) -> "Aim":
    """The record of a run with these parameters, as any release stored them."""
    aims = aims_named(params.get("aim", DEFAULT_AIM))
    return next((aim for aim in aims if params.get("model") in aim.models), aims[0])


def component_noun(params: Mapping[str, Any]) -> str:
    """What the users of this model and aim call a component."""
    noun = "cluster" if params.get("model") == "kmeans" else aim_of(params).noun
    return f"sub{noun}" if params.get("level") == "fine" else noun
