"""One page that shows the results which an object holds. It computes nothing."""

from ._page import report, write
from ._view import View

__all__ = ["View", "report", "write"]
