"""The stage of the vertex-weight problem: its variables, dynamics, cost, rows and sparsity.

A stage vector holds the state, the moments of the weights, and the inputs. The state is the model's, followed
by the terms' own. The inputs are the continuous controls, followed by auxiliary variables.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis.graphs.differences import difference
from ..analysis.kinks.sites import Place
from ..analysis.model import Model
from ..analysis.structure import Structure
from ..backend.arrays import Numbers, joined, with_entries
from ..solvers.program import Point, Variable
from .availability import Availability
from .evaluation import Evaluation, Interval, Probe, Visits, evaluation_of, under_weights
from .moments import Effects, Moments
from .rows import RowBuilder, RowValues
from .running_cost import RunningCost
from .terms import Duration, LiftedKinks, Node, StepView, Term, terms_of
from .terms.kinks import Placed, in_flow, with_holes

F = TypeVar("F", bound=Callable[..., Any])


def _traced_once(method: F) -> F:
    """A solve calls the method from several places. The `jit` only saves tracing it again."""
    return cast(F, jax.jit(method, inline=True))


class Stage(eqx.Module):
    """A prepared problem: every number of the relaxation. Derivatives are with respect to its leaves."""

    model: Model
    x0: Float[Array, " n"]
    #: The same on every step, or one table per step.
    vertices: Float[Array, "*K G M m"]
    smoothing: Numbers
    structure: Structure = eqx.field(static=True)
    #: Whether a first state outside the constraints makes the problem infeasible. In a closed loop it does
    #: not.
    checks_start: bool = eqx.field(static=True)
    availability: Availability | None

    @property
    def terms(self) -> list[Term]:
        return terms_of(self.model, self.structure)

    def until(self, node: Array) -> "Stage":
        """The problem that ends at `node`. Later steps hold the state, and have no cost and no rows."""
        return dataclasses.replace(self, model=dataclasses.replace(self.model, horizon=node))

    def with_listed_vertices(self) -> "Stage":
        """With no stand-ins for those that are unavailable."""
        if self.availability is None:
            return self
        return dataclasses.replace(self, vertices=self.availability.listed, availability=None)

    def is_live(self, k: Array) -> Numbers:
        return True if self.model.horizon is None else k < self.model.horizon

    # Variables

    @property
    def steps(self) -> int:
        return self.model.times.shape[0] - 1

    @property
    def state_size(self) -> int:
        return len(self.x0) + sum(term.memory_size for term in self.terms)

    @property
    def moments(self) -> Moments:
        structure = self.structure
        groups, vertices, _ = self.vertices.shape[-3:]
        return Moments(
            groups=groups,
            vertices=vertices,
            separable=structure.separable,
            states=len(self.x0),
            moved=structure.moved or (0,),
            instants=len(self.model.scheme.nodes) if structure.timed else 1,
            has_rate=structure.free_time or self.model.stop == "worst",
            signals=sum(term.signal_size for term in self.terms),
        )

    @property
    def input_kinds(self) -> tuple[Variable, ...]:
        free = np.isin(self.structure.controls.inputs, self.model.unbounded)
        controls = tuple(Variable.FREE if endless else Variable.BOUNDED for endless in free)
        epigraphs = (Variable.EPIGRAPH,) * RunningCost(self.model, self.structure).epigraph_size
        return controls + epigraphs + tuple(kind for term in self.terms for kind in term.variables)

    @property
    def first_kink_input(self) -> int:
        return len(self.structure.controls.inputs) + RunningCost(self.model, self.structure).epigraph_size

    @property
    def final_size(self) -> int:
        return sum(term.final_size for term in self.terms)

    def input_bounds(self) -> tuple[Array, Array]:
        """A box around the inputs. It is a point for those that have none."""
        controls = self.structure.controls.inputs
        lower, upper = (jnp.asarray(bound)[controls] for bound in self.model.control_bounds())
        unit = np.array([kind is Variable.BOUNDED for kind in self.input_kinds[len(controls) :]], lower.dtype)
        return joined([lower, jnp.zeros_like(unit)]), joined([upper, jnp.asarray(unit)])

    def inputs_near(self, u: Array | None) -> Array:
        """The inputs that stand for the control `u`, or for the middle of the set."""
        middle, indices = jnp.add(*self.input_bounds()) / 2, self.structure.controls.inputs
        return middle if u is None else with_entries(middle, range(len(indices)), u[indices])

    @property
    def start(self) -> Float[Array, " state"]:
        """The first state. Its free components hold their guesses."""
        return joined([self.x0, *(term.first_memory(self.x0) for term in self.terms)])

    @property
    def free_start(self) -> tuple[np.ndarray, tuple[Variable, ...]]:
        """The states that each free variable of the start moves, `(state, f)`, and the variables' kinds."""
        unit = np.eye(self.state_size, dtype=bool)
        chosen = []
        for term, memory, _ in self._shares():
            unit[list(term.copies), range(memory.start, memory.start + len(term.copies))] = True
            if term.chosen_start is not None:
                chosen += [(column, term.chosen_start) for column in unit[memory]]
        chosen += [(unit[index], Variable.FREE) for index in self.model.free_initial]
        columns = np.array([column for column, _ in chosen], bool).reshape(-1, self.state_size)
        return columns.T, tuple(kind for _, kind in chosen)

    def _shares(self) -> Iterator[tuple[Term, slice, slice]]:
        """Each term, with its part of the state and of the signals."""
        state, signal = len(self.x0), 0
        for term in self.terms:
            yield term, slice(state, state + term.memory_size), slice(signal, signal + term.signal_size)
            state += term.memory_size
            signal += term.signal_size

    def stretch(self, state: Array) -> Array | float:
        """The ratio of real time to the grid's."""
        owned = [memory for term, memory, _ in self._shares() if isinstance(term, Duration)]
        return state[owned[0]][0] if owned else 1.0

    def real_time(self, t: Array, state: Array) -> Array:
        start = self.model.times[0]
        return start + self.stretch(state) * (t - start) if self.structure.free_time else t

    def embed(self, inputs: Array) -> Float[Array, " m"]:
        """A control that is zero outside the continuous inputs."""
        indices = self.structure.controls.inputs
        return with_entries(jnp.zeros(self.model.controls.dim, inputs.dtype), indices, inputs[: len(indices)])

    @property
    def vertices_by_step(self) -> Float[Array, "K G M m"]:
        return jnp.broadcast_to(self.vertices, (self.steps, *self.vertices.shape[-3:]))

    def vertices_at(self, point: Point) -> Float[Array, "K G M m"]:
        return self.vertices_by_step

    def mean_controls(self, point: Point) -> Float[Array, "K m"]:
        return (point.weights[..., None] * self.vertices_at(point)).sum((1, 2)) + jax.vmap(self.embed)(
            point.inputs
        )

    def candidates(self, vertices: Array, inputs: Array) -> Float[Array, "G M m"]:
        """Whole controls: each vertex, with the other simplices at their first."""
        base = vertices[:, 0].sum(0) + self.embed(inputs)
        return jnp.where(self.structure.controls.owned()[:, None], vertices, base[None, None])

    def vectors(self, intervals: Interval, point: Point) -> tuple[Array, Array]:
        """The running stage vectors of a point, and its terminal one."""
        moments = self.moments.under(intervals.moments, point.weights)
        running = joined([point.states[:-1], moments, point.inputs], 1)
        return running, joined([point.states[-1], point.final[0]])

    def split(self, vector: Array) -> list[Array]:
        """The state, the moments and the inputs."""
        return jnp.split(vector, [self.state_size, self.state_size + self.moments.size])

    # The data of the steps

    @_traced_once
    def intervals(self) -> Interval:
        times = jnp.asarray(self.model.times)
        steps, starts, lengths = jnp.arange(self.steps), times[:-1], self.model.scheme.length(jnp.diff(times))
        behind, ahead = self.model.scheme.node_weights(times)
        per_step = 0 if self.vertices.ndim == 4 else None
        tables = jax.vmap(self._tables, (0, 0, 0, per_step))(steps, starts, lengths, self.vertices)
        return Interval(steps, starts, lengths, (behind[:-1], ahead[:-1]), self.vertices_by_step, *tables)

    @property
    def pricing_state(self) -> Float[Array, " n"]:
        """Any state serves to compare separable vertices. A fixed one lets a batch share the result."""
        return jnp.zeros_like(self.x0) if self.structure.affine else jax.lax.stop_gradient(self.x0)

    def _tables(self, k: Array, t: Array, dt: Array, vertices: Array) -> tuple[Array, Array | None, Array]:
        model, moments = self.model.at(k).without_kinks(), self.moments
        no_cost = jnp.zeros(vertices.shape[:2], dt.dtype)
        if not (moments.separable and moments.free_weights):
            return *moments.tables(None, dt.dtype), no_cost
        cost, x0, x = RunningCost(model, self.structure), jax.lax.stop_gradient(self.x0), self.pricing_state
        controls = self.candidates(vertices, jax.lax.stop_gradient(jnp.add(*self.input_bounds())) / 2)
        base = controls[0, 0]
        instants = t + jnp.asarray(model.scheme.nodes, dt.dtype) * dt

        def effects(u: Array) -> tuple[Array, Array]:
            pair = (model.real(u), model.real(base))
            velocity = jax.vmap(lambda now: difference(model.dynamics, (now, x), *pair))
            # A convex cost need not be defined at the origin.
            rate = model.scheme.mean(jax.vmap(lambda now: cost.priced_change(now, x0, *pair))(instants))
            signals = joined([term.signal_changes(model, t, x, u, base) for term in self.terms])
            return moments.packed(Effects(velocity(instants[: moments.instants]), rate, signals)), rate

        table, rates = jax.vmap(jax.vmap(effects))(controls)
        weight_cost = no_cost if moments.has_rate else jnp.where(self.is_live(k), dt * rates, 0)
        return *moments.tables(table, dt.dtype), weight_cost

    # Dynamics, cost and rows

    def _kinks_on(self, interval: Interval, vector: Array) -> list[Placed]:
        """The sites of the lifted kinks, with their variables."""
        if self.model.kinks is None:
            return []
        model, n, kinks = self.model.at(interval.k), len(self.x0), LiftedKinks(self.model, self.structure)
        state, moments, inputs = self.split(vector)
        means = kinks.signals(model, interval.t, state[:n], self.candidates(interval.vertices, inputs)[0, 0])
        means = means + self.moments.effects(interval.mixing, moments).signals[: len(means)]
        return kinks.on_a_step(
            model, interval.k, state[:n], state[n:], means, inputs[self.first_kink_input :]
        )

    @_traced_once
    def kink_arguments(self, interval: Interval, vector: Array) -> list[Array]:
        """The change of the state, and then the arguments of each family of kinks that lies on the step."""
        (evaluation, _), visits = self.probed(interval, vector, None)
        found = [evaluation.increment]
        for placed in self._kinks_on(interval, vector):
            if not placed.site.place.is_on_nodes:
                basis = placed.basis(visits.states if placed.site.place is Place.FLOW else None)
                found += [own.arguments_at(basis) for own in placed.families]
        return found

    @_traced_once
    def running(self, interval: Interval, vector: Array) -> tuple[Evaluation, tuple[RowValues, ...]]:
        """One step, and the kinds of its rows."""
        return self.probed(interval, vector, None)[0]

    def probed(
        self, interval: Interval, vector: Array, probe: Probe | None
    ) -> tuple[tuple[Evaluation, tuple[RowValues, ...]], Visits]:
        """`running`, with the `probe` added to the field; and where the field is evaluated."""
        n, live, sites = len(self.x0), self.is_live(interval.k), self._kinks_on(interval, vector)
        model = with_holes(self.model.at(interval.k), sites)
        state, moments, inputs = self.split(vector)
        x, stretch = state[:n], self.stretch(state)
        t, dt = self.real_time(interval.t, state), stretch * interval.dt
        candidates = self.candidates(interval.vertices, inputs)
        base, running_cost = candidates[0, 0], RunningCost(model, self.structure)
        tabulated = self.structure.separable or not self.moments.free_weights
        effects = self.moments.effects(interval.mixing, moments) if tabulated else None

        def mean(function: Callable[[Array], Any]) -> Any:
            """Under the weights, but for what `effects` holds."""
            if tabulated:
                return function(base)
            return under_weights(function, base, candidates[:, 1:].reshape(-1, len(base)), moments)

        def field(node: Any, y: Array) -> tuple[Array, Array, tuple[list[Array], Visits]]:
            now = t + jnp.asarray(model.scheme.nodes, x.dtype)[node] * dt
            present = RunningCost(in_flow(model, sites, node, y), self.structure)
            velocity, rate = mean(lambda u: present.rates(now, y, model.real(u)))
            if effects is not None:
                velocity = velocity + effects.velocity[node if self.structure.timed else 0]
                rate = rate + effects.rate
            if probe is not None:
                velocity, rate = map(jnp.add, (velocity, rate), probe.at(node, y))
            lifted = present.lifted_arguments(now, y, model.real(base))
            return velocity, rate, (lifted, Visits(jnp.asarray(node), y))

        increment, cost, (samples, visits) = model.scheme.increment(field, x, dt)
        rows = RowBuilder(inputs[len(self.structure.controls.inputs) :], live)
        cost = cost + dt * running_cost.lifted_rate(samples, rows)
        means = mean(lambda u: joined([term.signals(model, t, x, u) for term in self.terms]))
        means = means if effects is None else means + effects.signals
        means = means if probe is None else means + probe.signals
        increments = [increment]
        behind, ahead = (stretch * weight for weight in interval.node_weights)
        for term, memory, signals in self._shares():
            node = Node(model, t, x, state[memory], behind + ahead, behind, interval.k == 0, interval.k)
            step = StepView(dt, base, means[signals], self.x0, visits.states)
            cost, change = term.on_step(node, step, rows, cost)
            increments.append(change)
        increment = joined(increments)
        if live is not True:
            increment, cost = jnp.where(live, increment, 0), jnp.where(live, cost, 0)
        return evaluation_of(increment, cost, rows), visits

    @_traced_once
    def terminal(self, vector: Array) -> tuple[Evaluation, tuple[RowValues, ...]]:
        last = self.steps if self.model.horizon is None else self.model.horizon
        model, times = self.model.at(last), jnp.asarray(self.model.times)
        state, auxiliary = jnp.split(vector, [self.state_size])
        t, x = self.real_time(times[last], state), state[: len(self.x0)]
        weight = self.stretch(state) * model.scheme.node_weights(times)[0][last]
        rows, cost = RowBuilder(auxiliary), jnp.zeros((), vector.dtype)
        k = jnp.asarray(last)
        if model.kinks is not None:
            kinks = LiftedKinks(self.model, self.structure)
            model = with_holes(model, kinks.at_the_end(model, k, x, state[len(x) :], auxiliary))
        for term, memory, _ in self._shares():
            cost = term.at_end(
                Node(model, t, x, state[memory], weight, weight, jnp.array(False), k), rows, cost
            )
        return evaluation_of(state[:0], cost, rows)

    def initial_rows(self, state: Array) -> tuple[RowValues, ...]:
        """The hard path constraints at the first node, which no variable can change."""
        rows = RowBuilder(state[:0])
        for item, reads_free in zip(self.model.at(0).constraints, self.structure.reads_free, strict=True):
            if self.checks_start and item.penalty is None and not reads_free:
                rows.constrain(item, item.fn(self.model.times[0], state[: len(self.x0)]))
        return rows.blocks()

    def weights_cost(self, intervals: Interval, weights: Array) -> Array:
        """The part of the cost that acts on the weights themselves: vertex costs and smoothing."""
        spread = ((weights - 1 / weights.shape[-1]) ** 2).sum((1, 2))
        return (intervals.weight_cost * weights).sum() + self.smoothing / 2 * (intervals.dt * spread).sum()

    # Sparsity

    def links(self) -> np.ndarray:
        """Which entries of the stage vector each component of the next state may depend on."""
        sparsity, n = self.structure.sparsity, len(self.x0)
        by_simplex, by_input = np.hsplit(sparsity.inputs.mask, [self.moments.groups])
        pushes = sparsity.velocities.mask @ np.hstack([self.moments.pushes(by_simplex), by_input])
        # The terms' states may depend on anything. Of them, only the duration moves the model's states.
        links = np.ones((self.state_size, self.state_size + self.moments.size + len(self.input_kinds)), bool)
        if self.model.kinks is not None:
            return links
        links[:n] = False
        links[:n, :n] = sparsity.states.mask
        links[:n, n : self.state_size] = self.structure.free_time
        links[:n, self.state_size : self.state_size + pushes.shape[1]] = pushes
        return links
