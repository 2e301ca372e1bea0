"""Results that were pickled before they had all of today's fields."""

from typing import Any


def restore(result: Any, state: dict[str, Any]) -> None:
    """Sets the fields of an unpickled result. One without a `stop_time` stopped at its last node."""
    if "stop_time" not in state:
        state = {**state, "stop_time": None if state["times"] is None else state["times"][..., -1]}
    result.__dict__.update(state)
