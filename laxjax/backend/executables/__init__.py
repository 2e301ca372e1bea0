"""Compiles the steps of an eager call, and keeps them on disk, where a later process finds them untraced."""

import collections
import contextlib
import functools
import gc
import inspect
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jaxlib
import numpy as np
from jax.extend.core import get_opaque_trace_state

from . import entries
from .entries import Executable, own_device
from .waiting import off_the_clock, waiting_for

F = TypeVar("F", bound=Callable[..., Any])

# The most executables that stay in memory, under each setting of JAX. Each maps about a hundred regions of
# memory, and Linux ends a process that asks for more than 65,530.
_MOST_LOADED = 256


def is_eager() -> bool:
    """Whether no transformation is tracing the call."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()


@jax.tree_util.register_static
class _Loaded:
    def __init__(self) -> None:
        self.by_call: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()


@jax.jit
def _loaded() -> _Loaded:
    """JAX traces this anew when a setting changes and after `jax.clear_caches`, and so it starts empty."""
    return _Loaded()


def _signature(leaves: Sequence[Any]) -> tuple | None:
    """The types of the arguments. None unless they are plain numbers, or arrays on this host's first CPU."""
    types = []
    for leaf in leaves:
        if type(leaf) is _array_type():
            if leaf.committed and leaf.sharding != jax.sharding.SingleDeviceSharding(own_device()):
                return None
            # A search makes thousands of calls, and `jax.typeof` would take half of its time.
            own = leaf.aval
        elif isinstance(leaf, np.ndarray | np.generic | int | float):
            own = jax.typeof(leaf)
        else:
            return None
        types.append((own.shape, own.dtype, own.weak_type))
    return tuple(types)


@functools.cache
def _array_type() -> Any:
    return type(jax.device_put(np.zeros(())))


def _is_plain_call() -> bool:
    settings: Any = jax.config
    debugs = settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs
    return is_eager() and jax.default_backend() == "cpu" and not (debugs or settings.jax_default_device)


def _options(optimised: bool) -> dict[str, Any]:
    """These take under half the work of XLA's defaults, for code as fast. `XLA_FLAGS` overrides them."""
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": 1}
    options["xla_backend_optimization_level"] = 1 if optimised else 0
    if jaxlib.__version__.startswith("0.10."):  # A later XLA has no such choice.
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: own for name, own in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and scanning them again and again takes a fifth of it."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _compiled(function: Callable, tree: Any, leaves: list, options: dict[str, Any]) -> Executable:
    structures = []

    def flat(*own: Any) -> list:
        args, kwargs = jax.tree.unflatten(tree, own)
        results, structure = jax.tree.flatten(function(*args, **kwargs))
        structures.append(structure)
        return results

    flat.__name__ = function.__name__
    traced = jax.jit(flat, compiler_options=options).trace(*leaves)
    return Executable(traced.lower().compile(), structures[0], has_effects=bool(traced.jaxpr.effects))


def compiled(function: F, static: Sequence[str] = (), optimised: bool = True) -> F:
    """`jit`, whose eager calls on a CPU compile sooner, and are kept between processes.

    `function` must read nothing but its arguments, JAX's settings and laxjax's own source.
    """
    traced = jax.jit(function, static_argnames=static)
    name = f"{function.__module__}.{function.__qualname__}"
    places = {place: own for place, own in enumerate(_parameters(function)) if own in static}

    @off_the_clock()
    def executable(settings: dict[str, Any], tree: Any, leaves: list, types: tuple) -> Executable:
        def with_settings(*args: Any, **kwargs: Any) -> Any:
            return function(*args, **kwargs, **settings)

        with_settings.__name__ = function.__name__
        entry = entries.entry_for((name, optimised, settings, tree, types))
        if entry is not None and (found := entry.load()) is not None:
            return found
        with waiting_for(name), _collector_paused():
            found = _compiled(with_settings, tree, leaves, _options(optimised))
        if entry is not None:
            entry.store(found)
        return found

    def located(*args: Any, **kwargs: Any) -> tuple[Executable | None, list]:
        """The executable for these arguments, unless `jit` must take them; and their leaves."""
        # From the first static argument on, all go by name.
        first = min([*places, len(args)])
        named = dict(zip(_parameters(function)[first:], args[first:], strict=False)) | kwargs
        settings = {own: named.pop(own) for own in static if own in named}
        leaves, tree = jax.tree.flatten((args[:first], named))
        if (types := _signature(leaves)) is None:
            return None, leaves
        key, loaded = (call, tuple(settings.items()), tree, types), _loaded().by_call
        found = loaded.pop(key, None) or executable(settings, tree, leaves, types)
        loaded[key] = found
        if len(loaded) > _MOST_LOADED:
            loaded.popitem(last=False)
        return found, leaves

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        found, leaves = located(*args, **kwargs) if _is_plain_call() else (None, [])
        return traced(*args, **kwargs) if found is None else found(leaves)

    call.located = located  # type: ignore[attr-defined]
    return cast(F, call)


def in_loop(step: Any, *fixed: Any) -> Callable[..., Any]:
    """`partial`, for a `compiled` step with no static arguments, whose others keep their types and settings.

    To examine all its arguments on every turn would take as long as a small step does.
    """
    given, known = jax.tree.leaves(fixed), dict[Hashable, Executable | None]()

    def call(*others: Any) -> Any:
        if not _is_plain_call():
            return step(*fixed, *others)
        leaves = jax.tree.leaves(others)
        if (shapes := tuple(map(np.shape, leaves))) not in known:
            known[shapes] = step.located(*fixed, *others)[0]
        found = known[shapes]
        return step(*fixed, *others) if found is None else found(given + leaves)

    return call


@functools.cache
def _parameters(function: Callable) -> list[str]:
    return list(inspect.signature(function).parameters)
