"""How to say what does not belong, and the option that settles it."""

from collections.abc import Sequence
from typing import Any

from ...notices import Notice, alert, count, named, some, use

_MOST_LISTED = 12


def leave_out(names: Sequence[Any] | None, axis: str = "column") -> str:
    """The sentence that tells how to leave out these columns or rows. Without names there is no option to give."""
    them = "it" if names is not None and len(names) == 1 else "them"
    if names is None or not all(isinstance(name, str) for name in names):
        return f"Take {them} out of the matrix."
    in_python = f" in bcv.read, or with {named('mask_var' if axis == 'column' else 'mask_obs')}."
    # The shell splits its lists at commas, and ? stands for any character.
    patterns = list(dict.fromkeys(name.replace(",", "?") for name in names))
    return f"Leave {them} out with {use(annotations=patterns)}{in_python}"


def code_alert(codes: list[float], low: float, high: float) -> Notice:
    """That these values seem to mean "missing"."""
    subject = f"The value {codes[0]} lies" if len(codes) == 1 else f"The values {some(codes, 10)} lie"
    return alert(
        "missing_codes",
        f"{subject} apart from the rest ({low:.4g} to {high:.4g}), as a code for a missing value does. Pass "
        f"{use(missing=codes)} to bcv.read, or set those cells to NaN.",
        concerns=codes,
    )


def zeros_alert(least: float) -> Notice:
    """That zero seems to mean "not measured"."""
    return alert(
        "zeros_among_intensities",
        f"There are zeros, but no other value below {least:.4g}: among intensities, 0 means not measured. Pass "
        "missing=[0] to bcv.read, or set the zeros to NaN.",
        concerns=[0],
    )


def unlike_alert(found: list[tuple[Any, str]], axis: str, caveat: str = "", *, by_name: bool = True) -> Notice:
    """That these columns or rows, each with its reason, are unlike the rest."""
    names = [name for name, _ in found]
    reasons = {reason: [name for name, each in found if each == reason] for _, reason in found}
    listed = "; ".join(
        f"{some(list(dict.fromkeys(each)), _MOST_LISTED)} ({reason})" for reason, each in reasons.items()
    )
    verb = "is" if len(names) == 1 else "are"
    remedy = leave_out(names if by_name else [None] * len(names), axis)
    return alert(
        f"unlike_{axis}s",
        f"{count(len(names), axis)} {verb} unlike the rest: {listed}. {caveat}{remedy}",
        concerns=names,
    )
