"""A trajectory as a table."""

from typing import Any

import numpy as np

from ..backend.arrays import is_concrete, require
from ..problem.labels import Labels, heading


def as_table(times: Any, states: Any, controls: Any, labels: Labels) -> dict[str, np.ndarray]:
    """A row for each node. A batch has the rows of one instance after those of another."""
    require(
        all(a is not None for a in (times, states, controls)),
        "The table needs times, states and controls. Keep them.",
    )
    require(is_concrete(times, states, controls), "A table needs known numbers. Make it outside `jit`.")
    times, states, controls = map(np.asarray, (times, states, controls))
    # No control is applied at the last node.
    controls = np.concatenate([controls, np.full_like(controls[..., :1, :], np.nan)], -2)
    names = [heading(labels.states, i, f"x[{i}]") for i in range(states.shape[-1])]
    names += [heading(labels.controls, i, f"u[{i}]") for i in range(controls.shape[-1])]
    values = np.concatenate([states, controls], -1).reshape(times.size, len(names))
    batch = {"instance": np.arange(times.size) // times.shape[-1]} if times.ndim > 1 else {}
    return batch | {"time": times.ravel()} | dict(zip(names, values.T, strict=True))
