"""Whether gaps that come in blocks leave a planted rank: `python benchmarks/gaps.py`."""

import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from measuring import print_table

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import GAP_PATTERNS, gaps_in_blocks

SHAPES = ((400, 30), (2000, 60), (200, 150), (45, 900))
# The standard deviation that each component adds to a cell, where the noise has 1.
STRENGTHS = (0.5, 2, 30)
FORMS = ("in memory", "Dask", "with a covariate")
FIRST_SEED = 7000


def cases() -> Iterator[dict[str, object]]:
    """Ranks 3 and 5 in turn. Under detection the columns also have very different units."""
    designs = itertools.product(SHAPES, GAP_PATTERNS, STRENGTHS)
    for seed, ((m, n), pattern, strength) in enumerate(designs, FIRST_SEED):
        rng, rank = np.random.default_rng(seed), (3, 5)[seed % 2]
        X = strength * rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) + rng.normal(size=(m, n))
        X[gaps_in_blocks(pattern, (m, n), rng)] = np.nan
        batch, units = rng.integers(3, size=m), np.exp(rng.normal(0, 0.7, n))
        for aim, form in itertools.product(("predict", "detect"), FORMS):
            has_batch = form == "with a covariate"
            values = (X + has_batch * rng.normal(0, 2, (3, n))[batch]) * (units if aim == "detect" else 1)
            values = da.from_array(values) if form == "Dask" else values
            result = bcv.cross_validate(values, aim=aim, covariates=batch.astype(str) if has_batch else None)
            named = any("in blocks" in notice.text for notice in result.notices if notice.urgent)
            yield {"aim": aim, "form": form, "strength": strength, "error": result.rank - rank, "named": named}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pd.DataFrame(cases())
    for by in ("form", "strength"):
        rows = (
            [aim, key, len(part), *(sum(np.sign(part.error) == sign) for sign in (0, -1, 1)), sum(part.named)]
            for (aim, key), part in table.groupby(["aim", by], sort=False)
        )
        print_table("Gaps in blocks", ["aim", by, "cases", "exact", "too low", "too high", "blocks named"], rows)
