"""Generated mixed-integer control problems, each stated once for laxjax and for its peers."""

from .kinds import KINDS

__all__ = ["KINDS"]
