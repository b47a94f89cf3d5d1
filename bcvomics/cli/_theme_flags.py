"""The flags for topics, scales and sources."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any


def add_scale_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics rank`."""
    add = command.add_argument_group("scales (with --aim themes)").add_argument
    add("--n-scales", type=int, metavar="K", help="list K scales instead of the number found")
    _add_levels(add)
    add("--scales", type=Path, metavar="CSV", help="save each scale's items, alpha and omega")
    add("--loadings", type=Path, metavar="CSV", help="save each variable's loadings, and its scale and communality")
    add("--sorted-loadings", type=Path, metavar="CSV", help="save those sorted by scale and rounded, for a paper")
    add("--loadings-plot", type=Path, metavar="FILE", help="save them as a heat map")
    add("--scores", type=Path, metavar="CSV", help="save each observation's scores, under any aim")


def add_topic_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics topics`."""
    about = "The aim is themes, unless --tfidf, another model or a flag that only prediction uses is given."
    add = command.add_argument_group("topics", about).add_argument
    add("--n-topics", type=int, default=None, metavar="K", help="list K topics instead of the number found")
    _add_levels(add)
    add("--n-terms", type=int, default=8, metavar="N", help="terms to list for each topic (default: 8)")
    add("--topics", type=Path, metavar="CSV", help="save each topic's size, leading terms and best documents")
    add("--shares", type=Path, metavar="CSV", help="save each document's main topic, its shares and its metadata")
    add("--shares-by", metavar="COLUMN", help="list the topics' mean shares for each value of this column")


def add_source_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics rank`."""
    add = command.add_argument_group("sources (with --aim sources; --level fine adds the minor ones)").add_argument
    add("--n-sources", type=int, metavar="K", help="fit K sources instead of the number found")
    add("--shares", type=Path, metavar="CSV", help="save each observation's shares, with its metadata")
    add("--counts", type=Path, metavar="CSV", help="save each observation's count from each source")
    add("--profiles", type=Path, metavar="CSV", help="save each source's profile")
    add("--shares-by", metavar="COLUMN", help="list and draw the mean shares for each value of this column")
    add("--shares-plot", type=Path, metavar="FILE", help="save the shares as stacked bars")
    add("--profiles-plot", type=Path, metavar="FILE", help="save a picture of the profiles")


def _add_levels(add: Callable[..., Any]) -> None:
    add("--level", choices=("broad", "fine"), help="list and save the themes, or their subthemes (default: broad)")
    add("--tree", type=Path, metavar="FILE", help="save a picture of the themes with their subthemes")
