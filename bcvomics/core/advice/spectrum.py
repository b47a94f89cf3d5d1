"""Why detection counts fewer components than its curve would."""

from ..notices import Notice, alert, remark
from ..plan.options import Options


def _the_rest(by_the_curve: int, counted: int) -> str:
    return (
        f"The held-out error goes on falling up to rank {by_the_curve}, because shared noise can be predicted too. For "
        f'that reason aim="predict" may give more than {counted}. The further ones can still help clustering, above '
        "all on a panel of a few dozen markers. "
        f"In Python, bcv.tl.factorize(adata, rank={by_the_curve}) keeps them."
    )


def fewer_than_the_curve(by_the_curve: int, counted: int) -> Notice:
    """Components that help to predict, and yet do not pass the edge of the noise."""
    return remark(
        "fewer_than_predictive",
        f"Components after the first {counted} are no larger than noise could make them, and are not counted. "
        f"{_the_rest(by_the_curve, counted)}",
    )


def dependent_noise(by_the_curve: int, counted: int, options: Options) -> Notice:
    """The spectrum is wider than that of independent noise."""
    causes = (
        "Correlated neighbouring columns, smoothing, batch correction and a long tail of small effects all do that."
    )
    if not options.whiten:
        causes = f"{causes} So does uneven noise, which whiten=True evens out."
    return alert(
        "dependent_noise",
        f"The noise is not independent: there are many small components, a little too large for chance. {causes} Only "
        "the components that stand clearly above those are counted."
        + (f" {_the_rest(by_the_curve, counted)}" if 0 < counted < by_the_curve else ""),
    )


def too_short(shape: tuple[int, int], counted: int) -> Notice:
    """A few samples, or a few variables."""
    axis = "rows" if shape[0] <= shape[1] else "columns"
    return alert(
        f"too_few_{axis}",
        f"With {min(shape)} {axis} there are too few to judge the noise, so only components that dwarf the rest are "
        f"counted. {'A further' if counted else 'A'} faint one may be real: it takes more {axis} to tell.",
    )
