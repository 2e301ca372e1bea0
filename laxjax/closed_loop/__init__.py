"""Receding-horizon control: solve, synthesise, apply the first control, and shift."""

from .controller import ClosedLoop, Controller, Decision
from .memory import Memory

__all__ = ["ClosedLoop", "Controller", "Decision", "Memory"]
