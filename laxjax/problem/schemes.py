"""Rules that carry the state and the running cost over one step."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# (index into `nodes`, state) -> (velocity, integrand, anything else to record)
Field = Callable[[Any, Array], tuple[Array, Array, Any]]


class Scheme(eqx.Module):
    """A one-step method."""

    @property
    @abc.abstractmethod
    def nodes(self) -> tuple[float, ...]:
        """The distinct fractions of the step at which the field is evaluated."""

    @property
    @abc.abstractmethod
    def quadrature(self) -> tuple[float, ...]:
        """The weight of each evaluation of the field, in order. They sum to one."""

    def depth(self, states: int) -> int:
        """How many links of the dynamics a change can cross in one step."""
        return len(self.quadrature)

    @property
    def moved_evaluations(self) -> int:
        """At most so many evaluations are at another state than that which the step starts from."""
        return len(self.quadrature)

    def numbered(self) -> "Scheme | None":
        """The same method with a node for each evaluation, so that the field can tell them apart."""
        return self if len(self.nodes) == len(self.quadrature) else None

    def length(self, dt: Array) -> Array:
        """What a step of `dt` weighs in the running cost. It is the `dt` that `step` takes."""
        return dt

    def node_weights(self, times: Float[Array, " nodes"]) -> tuple[Array, Array]:
        """Each node's weight in the trapezoid rule: that of an integral which ends there, and the rest."""
        halves = jnp.diff(times) / 2
        return jnp.pad(halves, (1, 0)), jnp.pad(halves, (0, 1))

    def increment(
        self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]
    ) -> tuple[Array, Array, Any]:
        """As `step`, with the change of the state, which is free of the rounding of a large one."""
        return self.step(lambda node, moved: field(node, x + moved), jnp.zeros_like(x), dt)

    def mean(self, samples: Float[Array, " nodes"]) -> Float[Array, ""]:
        """The mean over a step of a function of time alone, given its values at `nodes`."""
        nothing, one = jnp.zeros(0, samples.dtype), jnp.ones((), samples.dtype)
        return self.step(lambda node, x: (x, samples[node], None), nothing, one)[1]

    @abc.abstractmethod
    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        """The next state, the integral of the integrand, and the records stacked over evaluations."""


class Euler(Scheme):
    """The forward Euler method, which the paper uses."""

    @property
    def nodes(self) -> tuple[float, ...]:
        return (0.0,)

    @property
    def quadrature(self) -> tuple[float, ...]:
        return (1.0,)

    @property
    def moved_evaluations(self) -> int:
        return 0

    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        velocity, integrand, extra = field(0, x)
        return x + dt * velocity, dt * integrand, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], extra)


class Discrete(Euler):
    """Discrete time: `dynamics` returns the next state, and `running_cost` the cost of a step.

    `times` only labels the steps. A soft constraint is paid once at each node, or once a step.
    """

    # The model holds the change of the state as its velocity, so a step is Euler's, of unit length.
    def length(self, dt: Array) -> Array:
        return jnp.where(dt > 0, jnp.ones_like(dt), 0)

    def node_weights(self, times: Float[Array, " nodes"]) -> tuple[Array, Array]:
        return jnp.pad(self.length(jnp.diff(times)), (1, 0), constant_values=1), jnp.zeros_like(times)


class RK4(Scheme):
    """The classical Runge-Kutta method, `substeps` times a step: fourth order in state and cost."""

    substeps: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise ValueError(f"`RK4.substeps` is {self.substeps!r}. Pass a Python integer of at least 1.")

    @property
    def nodes(self) -> tuple[float, ...]:
        return tuple(index / (2 * self.substeps) for index in range(2 * self.substeps + 1))

    @property
    def quadrature(self) -> tuple[float, ...]:
        return tuple(weight / (6 * self.substeps) for weight in (1, 2, 2, 1)) * self.substeps

    @property
    def moved_evaluations(self) -> int:
        return 4 * self.substeps - 1

    def numbered(self) -> Scheme:
        return _NumberedRK4(self.substeps)

    def _visited(self) -> np.ndarray:
        """The node of each evaluation."""
        stage = np.arange(4 * self.substeps)
        return 2 * (stage // 4) + (stage % 4 + 1) // 2

    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        h, nodes = dt / self.substeps, self._visited()
        ahead = np.tile([0.5, 0.5, 1, 0], self.substeps).astype(x.dtype)
        shares = np.array(self.quadrature, x.dtype)

        # A loop over the evaluations, so that the field and its derivatives are compiled once.
        def evaluate(carry: tuple[Array, Array, Array], row: tuple) -> tuple[tuple[Array, Array, Array], Any]:
            (start, end, probe), (node, ahead, share) = carry, row
            velocity, integrand, extra = field(node, probe)
            end = end + dt * share * velocity
            start = jnp.where(ahead == 0, end, start)
            return (start, end, start + h * ahead * velocity), (dt * share * integrand, extra)

        # Reverse mode would otherwise keep every intermediate, and compile two kernels to store each.
        recomputed = jax.checkpoint(evaluate, prevent_cse=False)
        (x, _, _), (integrals, samples) = jax.lax.scan(recomputed, (x, x, x), (nodes, ahead, shares))
        return x, integrals.sum(axis=0), samples


class _NumberedRK4(RK4):
    @property
    def nodes(self) -> tuple[float, ...]:
        return tuple((super()._visited() / (2 * self.substeps)).tolist())

    def _visited(self) -> np.ndarray:
        return np.arange(4 * self.substeps)
