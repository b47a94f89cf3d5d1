"""Save the kidney ageing study of Rodwell et al. (2004) as an h5ad file of arrays x probes.

This is the study of section 7.3 of Owen and Perry (2009). The input is two tables: expression, with a row for each
probe and a column for each array, and covariates, with a row for each array in the same order.
"""

import argparse
from pathlib import Path

import pandas as pd
from _files import write_h5ad

import bcvomics as bcv

TISSUES = {"c": "cortex", "m": "medulla"}


def main(argv: list[str] | None = None) -> None:
    """Run the recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("expression", type=Path)
    parser.add_argument("covariates", type=Path)
    parser.add_argument("--output", type=Path, default=Path("kidney.h5ad"))
    args = parser.parse_args(argv)

    try:
        adata = bcv.read(args.expression, transpose=True)
        # "None" is a pathology in this table, and pandas would take it for a missing value.
        covariates = pd.read_csv(args.covariates, index_col=0, keep_default_na=False, na_values=["NA", ""])
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    if len(covariates) != adata.n_obs:
        raise SystemExit(
            f"The covariates have {len(covariates):,} rows, but the expression table has {adata.n_obs:,} columns. "
            "Each should have one for every array."
        )
    covariates = covariates.rename(columns=str.lower).replace({"tissue": TISSUES})
    adata.obs = covariates.set_axis(adata.obs_names)
    write_h5ad(adata, args.output)


if __name__ == "__main__":
    main()
