"""Save the CLASSIC3 corpus as an h5ad file, with the standard counts or with other choices.

bcvomics.datasets.classic3() downloads and verifies the SMART collections, takes each title and abstract, removes stop
words, and counts the Porter stems found in at least four documents.
"""

import argparse
from pathlib import Path

from _files import write_h5ad

import bcvomics as bcv


def main(argv: list[str] | None = None) -> None:
    """Run the recipe."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("classic3.h5ad"))
    parser.add_argument("--min-df", type=int, default=4, help="keep terms found in this many documents or more")
    parser.add_argument("--no-stemming", action="store_true")
    args = parser.parse_args(argv)

    try:
        documents = bcv.datasets.classic3().obs
        adata = bcv.text.vectorize(documents, min_df=args.min_df, stemmer=None if args.no_stemming else "porter")
    except (OSError, ValueError) as error:
        raise SystemExit(str(error)) from error
    adata.obs["text"] = documents["text"]
    density = adata.var["n_documents"].sum() / (adata.n_obs * adata.n_vars)
    print(adata.uns["bcv_recipe"]["summary"], f"{density:.2%} nonzero.")
    write_h5ad(adata, args.output)


if __name__ == "__main__":
    main()
