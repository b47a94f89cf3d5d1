"""The flags for topics and scales."""

import argparse
from pathlib import Path


def add_scale_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics rank`."""
    add = command.add_argument_group("scales (with --aim themes)").add_argument
    add("--n-scales", type=int, metavar="K", help="list K scales instead of the number found")
    add("--loadings", type=Path, metavar="CSV", help="save each variable's loadings, and its scale and communality")


def add_topic_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics topics`."""
    about = "The aim is themes, unless --tfidf, another model or a flag that only prediction uses is given."
    add = command.add_argument_group("topics", about).add_argument
    add("--n-topics", type=int, default=None, metavar="K", help="list K topics instead of the number found")
    add("--n-terms", type=int, default=8, metavar="N", help="terms to list for each topic (default: 8)")
    add("--topics", type=Path, metavar="CSV", help="save each topic's size and leading terms")
    add("--shares", type=Path, metavar="CSV", help="save each document's main topic and its share of each")
