"""A call of `solve`, once it is checked and traced."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import Numbers, all_finite
from ..backend.staging import quickly_compiled
from ..problem import Frozen, freeze
from ..problem.series import is_series
from ..relaxation.stage import Stage
from ..solvers.solver import Solver
from .solution import Solution
from .starting import Guess


class Request(eqx.Module):
    stage: Stage
    params: Frozen
    solver: Solver
    #: What the cast to single precision took from `x0`; None in double precision.
    lost: Numbers | None
    guess: Guess | None
    warm_start: Solution | None
    verbose: bool = eqx.field(static=True)
    #: Further starts, each along a leading axis, of which the best solved one wins.
    rivals: tuple[Guess, ...] = ()
    #: False for an instance that only fills a batch, and is dismissed at once.
    wanted: Array | bool = True
    #: False where another solver, which gives no multipliers, does the work.
    has_costates: bool = eqx.field(static=True, default=True)


def with_plain_params(request: Request) -> Request:
    """With the same numbers in a list, so that compiled code depends on none of the user's types."""
    leaves = jax.tree.leaves(request.params.thaw(), is_leaf=is_series)
    numbers = [leaf for leaf in leaves if freeze(leaf).leaves]
    return dataclasses.replace(request, params=freeze(numbers))


def _are_valid(params: Frozen) -> Array:
    """Parameters must be finite, but a series may hold infinities, to rule a mode out or to lift a limit."""

    def clipped(leaf: Any) -> Any:
        return (
            jnp.where(jnp.isinf(leaf.values), 0, leaf.values)
            if is_series(leaf) and eqx.is_inexact_array(leaf.values)
            else leaf
        )

    return all_finite(jax.tree.map(clipped, params.thaw(), is_leaf=is_series))


@quickly_compiled
def is_wanted(wanted: Array | bool, params: Frozen) -> Array:
    return wanted & _are_valid(params)
