"""One page that shows the results which an object holds. It computes nothing."""

from ._page import Origin, report, write

__all__ = ["Origin", "report", "write"]
