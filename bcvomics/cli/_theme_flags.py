"""The flags for topics and scales."""

import argparse


def add_scale_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics rank`."""


def add_topic_flags(command: argparse.ArgumentParser) -> None:
    """Those of `bcvomics topics`."""
    add = command.add_argument_group("topics").add_argument
    add("--n-topics", type=int, default=None, metavar="K", help="list K topics instead of the number found")
    add("--n-terms", type=int, default=8, metavar="N", help="terms to list for each topic (default: 8)")
