"""Many members of one problem behind shared limits. docs/fleets.md has the method."""

from .fleet import Fleet
from .results import FleetPlan, FleetSolution

__all__ = ["Fleet", "FleetPlan", "FleetSolution"]
