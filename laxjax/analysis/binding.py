"""From a `Problem` to a `Model`: fix the precision, close over the parameters and check the functions."""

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
from ..problem.precision import check_controls, check_grid
from ..problem.problem import Problem
from ..problem.tables import as_array, is_table
from ..problem.terms import Constraint, Cost, Norm
from ..sets import Box
from .model import Model, TracedConstraint, TracedNorm
from .tracing import Traced, trace


def cast(tree: Any, dtype: Any) -> Any:
    """`tree` with every float leaf in `dtype`; concrete leaves become NumPy arrays."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, float) and not eqx.is_inexact_array(leaf):
            return leaf
        return namespace(leaf).asarray(leaf, dtype)

    return jax.tree.map(convert, tree)


@precise
def bind(problem: Problem, x0: Any, params: Any = None) -> tuple[Model, Numbers]:
    """The model of `problem` under `params`, and `x0` as a vector, both in JAX's default float."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` is a {type(problem).__name__}. Pass a Problem.")
    dtype = jnp.result_type(float)
    x0 = as_floats(x0, "x0")
    require(
        x0.ndim <= 1 and x0.size > 0,
        f"`x0` has shape {x0.shape}. Pass one state as a vector; for many, use solve_batch or jax.vmap.",
    )
    x0 = cast(x0.reshape(-1), dtype)
    n, m = len(x0), problem.controls.dim
    entries = (len(problem.times) - 1) * (n + m) ** 2
    check_size("steps * (states + controls)^2", entries, MAX_STAGE_ENTRIES, "Use fewer `times` or states.")

    check_grid(problem.times, dtype)
    check_controls(problem.controls, dtype)

    t, x, u = (jax.ShapeDtypeStruct(shape, dtype) for shape in ((), (n,), (m,)))
    running, terminal = _Binder((t, x, u), params), _Binder((t, x), params)
    running_cost, running_norms = running.cost(problem.running_cost, "running_cost")
    terminal_cost, terminal_norms = terminal.cost(problem.terminal_cost, "terminal_cost")
    model = Model(
        dynamics=running.traced(running.checked(problem.dynamics, "dynamics", (n,))),
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        running_norms=running_norms,
        terminal_norms=terminal_norms,
        constraints=terminal.constraints(problem.constraints, "constraints"),
        terminal_constraints=terminal.constraints(problem.terminal_constraints, "terminal_constraints"),
        controls=cast(problem.controls, dtype),
        times=cast(problem.times, dtype),
        scheme=problem.scheme,
        convex=problem.convex,
        final_time=cast(problem.final_time, dtype),
    )
    return model, x0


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
            return jnp.array(leaf, dtype if floating else None)

    return jax.tree.map(convert, tree)


class _Binder:
    """Traces the functions that share one signature."""

    def __init__(self, examples: tuple[jax.ShapeDtypeStruct, ...], params: Any):
        self.examples = examples
        self.dtype = examples[0].dtype
        self.params = _indexable(params, self.dtype)
        self.has_tables = any(map(is_table, jax.tree.leaves(params)))
        self.signature = "(t, x, u, p)" if len(examples) == 3 else "(t, x, p)"

    def traced(self, fn: Callable) -> Traced:
        return trace(fn, *self.examples, prefer_bodies=True)

    def cost(self, cost: Cost | None, name: str) -> tuple[Traced, tuple[TracedNorm, ...]]:
        plain, norms, terms = [], [], () if cost is None else cost.terms
        for index, term in enumerate(terms):
            label = f"{name}[{index}]" if len(terms) > 1 else name
            if isinstance(term, Norm):
                fn = self.traced(self.checked(term.fn, f"{label}.fn"))
                norms.append(TracedNorm(fn, term.ord, self._cast(term.weight)))
            else:
                plain.append(self.checked(term, label, ()))

        def total(*args: jax.Array) -> jax.Array:
            values = [fn(*args) for fn in plain]
            return sum(values[1:], values[0]) if values else jnp.zeros((), self.dtype)

        return self.traced(total), tuple(norms)

    def constraints(self, items: tuple[Constraint, ...], name: str) -> tuple[TracedConstraint, ...]:
        return tuple(self._constraint(item, f"{name}[{index}]") for index, item in enumerate(items))

    def _constraint(self, item: Constraint, name: str) -> TracedConstraint:
        fn = self.traced(self.checked(item.fn, f"{name}.fn"))
        (size,), target = fn.shape, self._cast(item.set)
        if isinstance(target, Box) and target.dim == 1 and size > 0:
            target = jax.tree.map(lambda bound: namespace(bound).broadcast_to(bound, (size,)), target)
        require(
            target.dim == size,
            f"`{name}.fn` returns {size} values but its set has dimension {target.dim}. Make them match.",
        )
        return TracedConstraint(fn, target, self._cast(item.penalty), target.pinned())

    def _cast(self, tree: Any) -> Any:
        return cast(tree, self.dtype)

    def checked(self, fn: Callable, name: str, shape: tuple[int, ...] | None = None) -> Callable:
        """`fn` without its last argument, returning a float array of `shape`, or else any vector."""
        fn = _indexable(fn.frozen.thaw(), self.dtype) if isinstance(fn, Function) else fn
        self._check_arity(fn, name)

        def bound(*args: jax.Array) -> jax.Array:
            value = self._as_array(self._call(fn, name, args), name)
            if shape is None:
                return value.reshape(-1)
            if value.shape != shape and not (value.size == 1 and shape in ((), (1,))):
                remedy = f"one velocity for each entry of `x0`, shape {shape}" if shape else "a scalar"
                raise ValueError(f"`{name}` returns shape {value.shape}. It must return {remedy}.")
            return value.reshape(shape)

        return bound

    def _check_arity(self, fn: Callable, name: str) -> None:
        try:
            inspect.signature(fn, follow_wrapped=False).bind(*self.examples, None)
        except ValueError:  # a builtin with no signature to inspect
            return
        except TypeError as error:
            raise TypeError(
                f"`{name}` must take the arguments {self.signature}, even those it does not use: {error}."
            ) from None

    def _call(self, fn: Callable, name: str, args: tuple[jax.Array, ...]) -> Any:
        try:
            return fn(*args, self.params)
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
                f"{label} of shape {arg.shape}" for label, arg in zip("txu", args, strict=False)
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
