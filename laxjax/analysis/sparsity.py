"""The zeros that every stage of a program has, as proved from the model's functions."""

import dataclasses

import numpy as np

from ..backend.patterns import FEWEST_STATES, MOST_FILL, Pattern
from ..sets import Box, factors
from .masks import varying
from .model import Model, TracedConstraint, TracedNorm
from .prover import analyse
from .roles import ControlStructure, Role


@dataclasses.dataclass(frozen=True)
class Sparsity:
    #: What the state after a step depends on: the state before it `(n, n)`, and the velocity `(n, n)`.
    states: Pattern
    velocities: Pattern
    #: What the velocity depends on: each simplex, then each continuous input, `(n, G + d)`.
    inputs: Pattern
    #: The states that are in no constraint, norm or curved cost, and that drive no state that is.
    presolved: tuple[int, ...]
    #: Whether each linear row of a running stage bounds a single variable.
    simple_bounds: bool


def _within(links: np.ndarray, count: int) -> np.ndarray:
    """What can be reached over at most `count` links."""
    reached = np.eye(len(links), dtype=bool)
    for _ in range(min(count, len(links))):
        before, reached = reached, reached | (reached.astype(np.float32) @ links > 0)
        if (before == reached).all():
            break
    return reached


def _reads(term: TracedNorm | TracedConstraint, n: int, m: int = 0) -> np.ndarray:
    return analyse(term.fn, varying(n, m, x=True)).depends[:, 1 : 1 + n]


def _watched(model: Model, n: int, controls: ControlStructure) -> np.ndarray:
    m = model.controls.dim
    terms: tuple[TracedNorm | TracedConstraint, ...] = (
        *model.constraints,
        *model.terminal_constraints,
        *model.terminal_norms,
    )
    masks = [_reads(term, n) for term in terms] + [_reads(norm, n, m) for norm in model.running_norms]
    masks += [_reads(item, n, m) for item in model.mixed_constraints]
    for item in model.boundary_constraints:
        masks.append(analyse(item.fn, np.arange(1 + 2 * n) > 0).depends[:, 1:].reshape(-1, n))
    # The worst stop turns every cost into rows.
    masks.append(np.isin(np.arange(n), model.free_initial)[None] | (model.stop == "worst"))
    running = analyse(model.running_cost, varying(n, m, x=True, u=controls.inputs))
    terminal = analyse(model.terminal_cost, varying(n, 0, x=True))
    masks += [cost.couples[:, 1 : 1 + n] for cost in (running, terminal)]
    return np.concatenate(masks).sum(0) > 0


def _variables_read(model: Model, item: TracedConstraint, n: int) -> np.ndarray:
    """How many variables each output depends on. Under a free final time, the time is one."""
    return analyse(item.fn, varying(n, 0, t=model.final_time is not None, x=True)).depends.sum(1)


def _simple_bounds(model: Model, n: int, controls: ControlStructure) -> bool:
    parts = factors(model.controls)
    bounded = [parts[index] for index in controls.having(Role.INPUT)]
    bounded += [part for item in model.constraints for part in factors(item.set)]
    return (
        all(isinstance(part, Box) for part in bounded)
        and all(
            item.penalty is None and _variables_read(model, item, n).max() <= 1 for item in model.constraints
        )
        and not (model.running_norms or model.mixed_constraints or model.changes or model.stop == "worst")
    )


def find_sparsity(model: Model, n: int, controls: ControlStructure) -> Sparsity:
    m, evaluations = model.controls.dim, model.scheme.depth(n)
    if model.kinks is not None:
        # Through its variables, a lifted kink may link anything.
        shapes = ((n, n), (n, n), (n, len(controls.groups) + len(controls.inputs)))
        states, velocities, moved = (Pattern.of(np.ones(shape, bool)) for shape in shapes)
        return Sparsity(states, velocities, moved, (), False)
    depends = analyse(model.dynamics, varying(n, m, t=True, x=True, u=range(m))).depends
    drives, watched = depends[:, 1 : 1 + n], _watched(model, n, controls)
    # A program needs a state, so one is kept even if none is watched.
    watched[0] |= not watched.any()
    presolved = np.flatnonzero(~_within(drives, n)[watched].any(0))
    pushes = depends[:, 1 + n :]
    inputs = np.hstack([pushes @ controls.owned()[:, :m].T, pushes[:, controls.inputs]])
    masks = [_within(drives, evaluations), _within(drives, evaluations - 1), inputs]
    if not len(presolved) and (n < FEWEST_STATES or masks[0].mean() > MOST_FILL):
        # Zeros that are of no use are forgotten, or a number that passes through zero would recompile.
        masks = [np.ones_like(mask) for mask in masks]
    states, velocities, moved = map(Pattern.of, masks)
    return Sparsity(states, velocities, moved, tuple(presolved.tolist()), _simple_bounds(model, n, controls))
