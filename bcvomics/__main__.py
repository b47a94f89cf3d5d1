"""`python -m bcvomics` is the command `bcvomics`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
