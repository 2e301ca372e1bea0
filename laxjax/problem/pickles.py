"""What unpickling must mend: results that lack some of today's fields, and copies of equinox's marker."""

from typing import Any

import equinox as eqx
import jax


def restore(result: Any, state: dict[str, Any]) -> None:
    """Sets the fields of an unpickled result. One without a `stop_time` stopped at its last node."""
    if "stop_time" not in state:
        state = {**state, "stop_time": None if state["times"] is None else state["times"][..., -1]}
    result.__dict__.update(state)


class _Empty(eqx.Module):
    pass


def with_own_markers(structure: Any) -> Any:
    """An unpickled tree structure that can be filled again.

    equinox marks absent fields with an object that it compares by identity, and a pickle holds a copy.
    """
    if (node := structure.node_data()) is None:
        return structure
    kind, static = node
    if issubclass(kind, eqx.Module):
        empty: Any = jax.tree.structure(_Empty())
        markers = {type(own): own for own in empty.node_data()[1]}
        static = tuple(markers.get(type(own), own) for own in static)
    children = list(map(with_own_markers, structure.children()))
    return structure.from_node_data_and_children(jax.tree_util.default_registry, (kind, static), children)
