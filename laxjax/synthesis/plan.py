"""The result of synthesis, and what every method provides."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..analysis.model import Model, TracedConstraint
from ..analysis.rollout import rollout
from ..backend.arrays import Numbers, is_concrete, nan_aware_max, safe_norm
from ..relaxation.stage import Stage
from .mixture import Mixture


class Plan(eqx.Module):
    """Controls that lie in the control set. Every figure comes from simulating just those controls.

    If the solve failed, or traced settings were invalid, the flags are False and the figures are NaN.

    Attributes:
        times: The ends of the intervals. Under `Split` some intervals have no length.
        controls: The control held over each interval.
        states: The trajectory under the problem's scheme.
        cost: Its cost, soft constraints included.
        violation: The largest distance of a hard constraint from its set, over `times`.
        switches: The number of times at which the discrete mode changes.
        gap: `cost - solution.value`.
        deviation: The largest distance from the relaxed trajectory, over the solution's grid.
        feasible: Whether each hard constraint holds, to 1e-7 of its size (1e-4 in float32).
        within_tolerance: Whether `deviation` is within the method's `tolerance`, if it has one.
    """

    times: Float[Array, " K+1"]
    controls: Float[Array, "K m"]
    states: Float[Array, "K+1 n"]
    cost: Float[Array, ""]
    violation: Float[Array, ""]
    switches: Int[Array, ""]
    gap: Float[Array, ""]
    deviation: Float[Array, ""]
    feasible: Bool[Array, ""]
    within_tolerance: Bool[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the plan is feasible and within the tolerance."""
        return self.feasible & self.within_tolerance

    def __repr__(self) -> str:
        if not eqx.is_array(self.cost) or not is_concrete(self):
            return "Plan(traced)"
        if self.cost.ndim:
            return f"Plan(batch of shape {self.cost.shape}, {int(self.ok.sum())} ok)"
        return (
            f"Plan(ok={bool(self.ok)}, cost={float(self.cost):.8g}, gap={float(self.gap):.3g}, "
            f"violation={float(self.violation):.3g}, switches={int(self.switches)})"
        )


class Schedule(NamedTuple):
    times: Float[Array, " K+1"]
    controls: Float[Array, "K m"]
    #: False if settings that could not be checked beforehand rule the controls out.
    valid: Array | bool = True


class Method(eqx.Module):
    #: Whether the controls change only at the nodes of the solution's grid.
    on_grid: ClassVar[bool] = True

    @property
    def allowed_deviation(self) -> Numbers:
        return jnp.inf

    def prepared(self, stage: Stage) -> tuple["Method", Stage | None]:
        """The part that needs concrete data: checks, and the problem to re-optimise if there is one."""
        return self, None

    def allows(self, mixture: Mixture, controls: Float[Array, "K m"]) -> Array | bool:
        """Whether the method's settings let it return these controls of the set."""
        return True

    @abc.abstractmethod
    def schedule(self, mixture: Mixture, restricted: Stage | None) -> Schedule: ...


class Allowances(NamedTuple):
    """The distance by which each hard constraint may be missed and still count as met."""

    path: tuple[Array, ...]
    terminal: tuple[Array, ...]

    @staticmethod
    def of(mixture: Mixture) -> "Allowances":
        model, states = mixture.model, mixture.states
        fraction = 1e-7 if states.dtype == jnp.float64 else 1e-4
        # A state that the relaxed control holds at zero still collects the rounding of each step's move.
        moves = jnp.nan_to_num(jnp.abs(mixture.rates(mixture.vertices)[..., :-1]), posinf=0).max((1, 2))
        eps = jnp.finfo(states.dtype).eps
        error = fraction * jnp.abs(states).max(0) + eps * mixture.lengths @ moves

        def allowance(item: TracedConstraint) -> Array:
            slopes = jnp.abs(jax.vmap(jax.jacfwd(item.fn, 1))(model.times, states))
            return jnp.maximum(jnp.nan_to_num(slopes @ error, posinf=0).max(), eps**2)

        return Allowances(
            *(tuple(map(allowance, c)) for c in (model.constraints, model.terminal_constraints))
        )

    def excess(self, model: Model, t: Array, x: Array, terminal: bool = False) -> Float[Array, ""]:
        """How many allowances too far the worst constraint lies: zero if all are met, infinite for NaN."""
        items = model.terminal_constraints if terminal else model.constraints
        misses = [
            item.distance(t, x) / allowance - 1
            for item, allowance in zip(items, self.terminal if terminal else self.path, strict=True)
            if item.penalty is None
        ]
        return jnp.nan_to_num(jnp.stack([jnp.zeros((), x.dtype), *misses]), nan=jnp.inf, posinf=jnp.inf).max()

    def excesses(self, model: Model, times: Array, states: Array) -> Float[Array, " K+1"]:
        path = jax.vmap(lambda t, x: self.excess(model, t, x))(times, states)
        return path.at[-1].max(self.excess(model, times[-1], states[-1], terminal=True))


def plan_of(mixture: Mixture, schedule: Schedule, allowed_deviation: Numbers) -> Plan:
    model, (times, controls, valid) = mixture.model, schedule
    path = rollout(model, mixture.x0, controls, times)
    nodes = path.states[:: len(controls) // len(mixture.weights)]
    deviation = nan_aware_max(safe_norm(nodes - mixture.states))

    # An interval of no length takes the mode of the last one that has some.
    lasting = jnp.diff(times) > 0
    source = jax.lax.cummax(jnp.where(lasting, jnp.arange(len(controls)), lasting.argmax()))
    switches = (jnp.diff(jax.vmap(mixture.modes.of)(controls)[source], axis=0) != 0).any(1).sum()

    valid = mixture.ok & valid
    met = (Allowances.of(mixture).excesses(model, times, path.states) == 0).all() & jnp.isfinite(path.cost)
    figures = (controls, path.states, path.cost, path.violation, path.cost - mixture.value, deviation)
    controls, states, cost, violation, gap, deviation = (jnp.where(valid, a, jnp.nan) for a in figures)
    return Plan(
        times,
        controls,
        states,
        cost,
        violation,
        jnp.where(valid, switches, 0),
        gap,
        deviation,
        feasible=met & ~jnp.isnan(violation),
        within_tolerance=deviation <= allowed_deviation,
    )
