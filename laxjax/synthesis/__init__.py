"""From relaxed solutions to controls that lie in the control set."""

from .dwell import Dwell
from .entry import synthesize
from .exact import Exact
from .export import write_mps
from .external import Highs, Scip
from .nearest import Nearest
from .plan import Plan
from .search import Search
from .split import Split
from .sum_up import SumUp

__all__ = [
    "Dwell",
    "Exact",
    "Highs",
    "Nearest",
    "Plan",
    "Scip",
    "Search",
    "Split",
    "SumUp",
    "synthesize",
    "write_mps",
]
