"""From a `Problem` to a `Model`: fix the precision, close over the parameters and check the functions."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..backend.arrays import Numbers, as_floats, is_concrete, namespace, precise, require
from ..backend.sizes import MAX_STAGE_ENTRIES, check_size
from ..problem.frozen import Function
from ..problem.labels import Labels, check_count
from ..problem.precision import check_controls, check_grid
from ..problem.problem import Problem
from ..problem.schemes import Discrete
from ..problem.series import check_lengths, present_rows, series_in
from ..problem.tables import as_array, by_name, is_table
from ..problem.terms import Constraint, Cost, Norm
from ..sets import Box, factors
from .changes import folded
from .graphs.integers import unwrapped
from .graphs.tracing import Traced, trace
from .model import Changes, Model, TracedConstraint, TracedNorm


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with every float leaf in `dtype`; concrete leaves become NumPy arrays."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, float) and not eqx.is_inexact_array(leaf):
            return leaf
        return namespace(leaf).asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


def as_states(problem: Problem, states: Any, name: str) -> Numbers:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` is a {type(problem).__name__}. Pass a Problem.")
    return as_floats(by_name(states, problem.state_names, name), name)


@precise
def bind(
    problem: Problem, x0: Any, params: Any = None, origin: Numbers | None = None
) -> tuple[Model, Numbers]:
    """The model of `problem` under `params`, and `x0` as a vector, both in JAX's default float.

    The problem's functions get `origin + t` as their time.
    """
    dtype = jnp.result_type(float)
    x0 = as_states(problem, x0, "x0")
    require(
        x0.ndim <= 1 and x0.size > 0,
        f"`x0` has shape {x0.shape}. Pass one state as a vector; for many, use solve_batch or jax.vmap.",
    )
    x0 = cast(x0.reshape(-1), dtype)
    n, m = len(x0), problem.controls.dim
    entries = (len(problem.times) - 1) * (n + m) ** 2
    check_size("steps * (states + controls)^2", entries, MAX_STAGE_ENTRIES, "Use fewer `times` or states.")

    check_count(problem.state_names, n, "state_names")
    check_grid(problem.times, dtype)
    check_controls(problem.controls, dtype)

    check_lengths(params, len(problem.times) - 1)
    require(
        all(-n <= index < n for index in problem.free_initial),
        f"`free_initial` is {list(problem.free_initial)}, and `x0` has {n} components. Pass indices of `x0`.",
    )

    t, x, u = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (n,), (m,)))
    has_tables = any(map(is_table, jax.tree.leaves(params)))
    binder = functools.partial(
        _Binder, params=_indexable(params, dtype), has_tables=has_tables, origin=origin
    )
    running, terminal = binder({"t": t, "x": x, "u": u}), binder({"t": t, "x": x})
    running_cost, running_norms = running.cost(problem.running_cost, "running_cost")
    terminal_cost, terminal_norms = terminal.cost(problem.terminal_cost, "terminal_cost")
    dynamics = running.checked(problem.dynamics, "dynamics", (n,))
    path = [
        _path_constraint(item, f"constraints[{index}]", terminal, running)
        for index, item in enumerate(problem.constraints)
    ]
    boundary = binder({"t": t, "x_first": x, "x_last": x}, timeless=True)
    model = Model(
        dynamics=running.traced(
            _change_of_state(dynamics) if isinstance(problem.scheme, Discrete) else dynamics
        ),
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        running_norms=running_norms,
        terminal_norms=terminal_norms,
        constraints=tuple(item for item in path if len(item.fn.arguments) == 2),
        mixed_constraints=tuple(item for item in path if len(item.fn.arguments) == 3),
        terminal_constraints=terminal.constraints(problem.terminal_constraints, "terminal_constraints"),
        boundary_constraints=boundary.constraints(problem.boundary_constraints, "boundary_constraints"),
        changes=None,
        controls=cast(problem.controls, dtype),
        times=cast(problem.times, dtype),
        scheme=problem.scheme,
        final_time=cast(problem.final_time, dtype),
        convex=problem.convex,
        unbounded=problem.unbounded,
        free_initial=tuple(sorted({index % n for index in problem.free_initial})),
        stop=problem.stop,
        labels=Labels(problem.state_names, problem.control_names),
    )
    if problem.change_cost is not None or problem.change_constraints:
        changes = _changes(problem, model, binder({"t": t, "before": u, "u": u}))
        model = dataclasses.replace(model, changes=changes)
    return model, x0


@precise
def bind_on_steps(fn: Callable, name: str, model: Model, params: Any) -> Traced:
    """One more function of `(t, x, u, p)`, which returns a vector, beside those of the `model`."""
    examples = dict(zip("txu", model.dynamics.arguments, strict=True))
    has_tables = any(map(is_table, jax.tree.leaves(params)))
    binder = _Binder(examples, _indexable(params, model.times.dtype), has_tables, None)
    return binder.traced(binder.checked(fn, name))


def _path_constraint(item: Constraint, name: str, on_state: "_Binder", mixed: "_Binder") -> TracedConstraint:
    """A function that cannot be called with three arguments also gets the control."""
    fn = item.fn.frozen.thaw() if isinstance(item.fn, Function) else item.fn
    if mixed.misfit(fn):
        return on_state.constraint(item, name)
    try:
        return on_state.constraint(item, name)
    except TypeError as error:
        # A wrapper such as `jit` takes any arguments, so only the call can tell.
        if not on_state.misfit(fn) and "required positional argument" not in str(error):
            raise
    return mixed.constraint(item, name)


def _change_of_state(dynamics: Callable) -> Callable:
    return lambda p, t, x, u: dynamics(p, t, x, u) - x


def _some_control(model: Model) -> Numbers:
    parts, lower = factors(model.controls), model.control_bounds()[0]
    starts = np.cumsum([0, *(part.dim for part in parts)])
    points = [
        lower[start : start + 1] if isinstance(part, Box) else part.sample(1)[0]
        for part, start in zip(parts, starts, strict=False)
    ]
    return cast(namespace(points).concatenate(points), lower.dtype)


def _changes(problem: Problem, model: Model, binder: "_Binder") -> Changes:
    resumed = problem.previous_control is not None
    # Any control stands in for a missing one, as long as the functions are finite at it.
    previous = cast(problem.previous_control, binder.dtype) if resumed else model.control_bounds()[0]
    constraints = binder.constraints(problem.change_constraints, "change_constraints")
    cost, norms = binder.cost(problem.change_cost, "change_cost")
    return folded(Changes(cost, norms, constraints, previous, np.array(resumed), _some_control(model)))


def _indexable(tree: Any, dtype: Any) -> Any:
    """NumPy and pandas leaves as JAX arrays, which a tracer can index; floats in the working precision."""

    def convert(leaf: Any) -> Any:
        leaf = as_array(leaf)
        if not eqx.is_array(leaf):
            return leaf
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if not is_concrete(leaf):
            return leaf.astype(dtype) if floating else leaf
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU":
            return leaf
        with jax.core.eval_context():
            if floating and isinstance(leaf, np.ndarray):
                # `jnp.array` would compile a copy for each shape.
                return jax.device_put(np.array(leaf, dtype))
            return jnp.array(leaf, dtype if floating else None)

    return jax.tree.map(convert, tree)


class _Binder:
    """Traces the functions that share one signature. Those that are `timeless` are not given `t`."""

    def __init__(
        self,
        examples: dict[str, jax.ShapeDtypeStruct],
        params: Any,
        has_tables: bool,
        origin: Numbers | None,
        timeless: bool = False,
    ):
        self.examples = examples
        self.dtype = examples["t"].dtype
        self.params = params
        self.has_tables = has_tables
        self.origin = origin
        self.names = list(examples)[timeless:]
        self.signature = f"({', '.join(self.names)}, p)"

    def traced(self, fn: Callable) -> Traced:
        """`fn` takes the parameters, with the present rows of their series, and then the arguments."""
        examples, params = self.examples.values(), self.params
        if not series_in(params):
            return unwrapped(trace(lambda *args: fn(params, *args), *examples, prefer_bodies=True))

        def on_step(k: jax.Array, *args: jax.Array) -> jax.Array:
            return fn(present_rows(params, k), *args)

        return unwrapped(trace(on_step, *examples, prefer_bodies=True, indexed=True))

    def cost(self, cost: Cost | None, name: str) -> tuple[Traced, tuple[TracedNorm, ...]]:
        plain, norms, terms = [], [], () if cost is None else cost.terms
        for index, term in enumerate(terms):
            label = f"{name}[{index}]" if len(terms) > 1 else name
            if isinstance(term, Norm):
                fn = self.traced(self.checked(term.fn, f"{label}.fn"))
                norms.append(TracedNorm(fn, term.ord, self._cast(term.weight)))
            else:
                plain.append(self.checked(term, label, ()))

        def total(*args: Any) -> jax.Array:
            values = [fn(*args) for fn in plain]
            return sum(values[1:], values[0]) if values else jnp.zeros((), self.dtype)

        return self.traced(total), tuple(norms)

    def constraints(self, items: tuple[Constraint, ...], name: str) -> tuple[TracedConstraint, ...]:
        return tuple(self.constraint(item, f"{name}[{index}]") for index, item in enumerate(items))

    def constraint(self, item: Constraint, name: str) -> TracedConstraint:
        fn = self.traced(self.checked(item.fn, f"{name}.fn"))
        (size,), target = fn.shape, self._cast(item.set)
        if isinstance(target, Box) and target.dim == 1 and size > 0:
            target = jax.tree.map(lambda bound: namespace(bound).broadcast_to(bound, (size,)), target)
        require(
            target.dim == size,
            f"`{name}.fn` returns {size} values but its set has dimension {target.dim}. Make them match.",
        )
        return TracedConstraint(fn, target, self._cast(item.penalty), target.pinned(), name)

    def _cast(self, tree: Any) -> Any:
        return cast(tree, self.dtype)

    def checked(self, fn: Callable, name: str, shape: tuple[int, ...] | None = None) -> Callable:
        """`fn` with its last argument first, returning a float array of `shape`, or else any vector."""
        fn = _indexable(fn.frozen.thaw(), self.dtype) if isinstance(fn, Function) else fn
        if (error := self.misfit(fn)) is not None:
            raise TypeError(
                f"`{name}` must take the arguments {self.signature}, even those it does not use: {error}."
            )

        def bound(params: Any, t: jax.Array, *others: jax.Array) -> jax.Array:
            args = (t if self.origin is None else self.origin + t, *others)
            value = self._as_array(self._call(fn, name, params, args[-len(self.names) :]), name)
            if shape is None:
                return value.reshape(-1)
            if value.shape != shape and not (value.size == 1 and shape in ((), (1,))):
                remedy = f"one velocity for each entry of `x0`, shape {shape}" if shape else "a scalar"
                raise ValueError(f"`{name}` returns shape {value.shape}. It must return {remedy}.")
            return value.reshape(shape)

        return bound

    def misfit(self, fn: Callable) -> TypeError | None:
        try:
            inspect.signature(fn, follow_wrapped=False).bind(*self.names, None)
        except ValueError:  # a builtin with no signature to inspect
            return None
        except TypeError as error:
            return error
        return None

    def _call(self, fn: Callable, name: str, params: Any, args: tuple[jax.Array, ...]) -> Any:
        try:
            return fn(*args, params)
        except jax.errors.TracerBoolConversionError as error:
            raise TypeError(
                f"`{name}` uses a Python `if`, `and`, `min` or `max` on a traced value. "
                "Use jnp.where, jnp.minimum or jnp.maximum."
            ) from error
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise TypeError(
                f"`{name}` hands a traced value to NumPy or to plain Python. Use `jnp.` in place of `np.` "
                "and `math.`, and index only JAX arrays with it."
            ) from error
        except Exception as error:
            shapes = ", ".join(
                f"{label} of shape {arg.shape}" for label, arg in zip(self.names, args, strict=True)
            )
            given = "p = None (no `params` were passed)" if self.params is None else "p = `params`"
            error.add_note(f"Raised by `{name}`, called as {self.signature} with {shapes} and {given}.")
            if self.has_tables:
                error.add_note(
                    "A pandas Series or DataFrame of numbers in `params` is read as its array, without "
                    "labels. Index it by position, or pass a dict of its columns."
                )
            raise

    def _as_array(self, value: Any, name: str) -> jax.Array:
        if isinstance(value, list | tuple) and value:
            # Entries such as `u` of shape (1,) may stand beside scalars.
            return jnp.concatenate([self._as_array(entry, name).reshape(-1) for entry in value])
        return jnp.asarray(as_floats(value, f"{name}{self.signature}"), self.dtype)
