"""Rules that carry the state and the running cost over one step."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# (index into `nodes`, state) -> (velocity, integrand, anything else to record)
Field = Callable[[Any, Array], tuple[Array, Array, Any]]


class Scheme(eqx.Module):
    """An explicit one-step method."""

    @property
    @abc.abstractmethod
    def nodes(self) -> tuple[float, ...]:
        """The distinct fractions of the step at which the field is evaluated."""

    @property
    @abc.abstractmethod
    def quadrature(self) -> tuple[float, ...]:
        """The weight of each evaluation of the field, in order. They sum to one."""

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

    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        velocity, integrand, extra = field(0, x)
        return x + dt * velocity, dt * integrand, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], extra)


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

    def step(self, field: Field, x: Float[Array, " n"], dt: Float[Array, ""]) -> tuple[Array, Array, Any]:
        h = dt / self.substeps

        def substep(x: Array, node: Any) -> tuple[Any, Any]:
            v1, c1, e1 = field(node, x)
            v2, c2, e2 = field(node + 1, x + h / 2 * v1)
            v3, c3, e3 = field(node + 1, x + h / 2 * v2)
            v4, c4, e4 = field(node + 2, x + h * v3)
            samples = jax.tree.map(lambda *leaves: jnp.stack(leaves), e1, e2, e3, e4)
            return x + h / 6 * (v1 + 2 * (v2 + v3) + v4), (h / 6 * (c1 + 2 * (c2 + c3) + c4), samples)

        if self.substeps == 1:
            x, (integral, samples) = substep(x, 0)
            return x, integral, samples
        x, (integrals, samples) = jax.lax.scan(substep, x, 2 * jnp.arange(self.substeps))
        samples = jax.tree.map(lambda leaf: leaf.reshape(4 * self.substeps, *leaf.shape[2:]), samples)
        return x, integrals.sum(axis=0), samples
