"""Any number of initial states, in chunks of bounded memory, over all devices and hosts."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from .analysis.binding import as_states
from .backend.arrays import Numbers, is_concrete, namespace, require
from .problem import Problem
from .problem.precision import lost_to_rounding
from .problem.tables import as_array
from .solvers.solver import Solver
from .solving.entry import prepare, report
from .solving.pipeline import solution_of
from .solving.request import Request
from .solving.solution import Solution
from .solving.starting import Guess

T = TypeVar("T")

_FIELDS = tuple(field.name for field in dataclasses.fields(Solution) if not field.metadata.get("static"))
# Numbers in the stage matrices of one device's share of a chunk, and the most instances in that share.
_CHUNK_ENTRIES = {"cpu": 2**22, "other": 2**27}
_CHUNK_INSTANCES = {"cpu": 256, "other": 8192}


def solve_batch(
    problem: Problem,
    x0s: Any,
    params: Any = None,
    *,
    batched_params: Any = False,
    keep: Iterable[str] | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    solver: Solver | None = None,
    warm_start: Solution | None = None,
    guess: Guess | None = None,
    smoothing: Any = 0.0,
    throw: bool = False,
) -> Solution:
    """Solves from every row of `x0s` and stacks the solutions. It compiles once, whatever their number.

    Under `jax.distributed`, every process makes the same call and gets the whole result. It can be
    differentiated, though reverse mode then stores every trajectory.

    Args:
        problem: The problem.
        x0s: The initial states, shape `(N, n)`.
        params: The parameters.
        batched_params: True if every array in `params` has a leading axis of length `N`; or a pytree of
            booleans, such as `{"ratio": True, "mass": False}`, that says which parts do.
        keep: The fields of `Solution` to return; the others are None. `value` and `status` are always kept.
        progress: Whether to show a progress bar.
        chunk_size: How many instances each device solves at a time. By default it follows the problem's size.
        devices: The devices to use. By default all of them, on every host.
        solver: As for `solve`.
        warm_start: A stacked solution with one instance for each state.
        guess: As for `solve`, shared by the instances.
        smoothing: As for `solve`.
        throw: Whether any status but `SOLVED` raises an error.
    """
    x0s = as_rows(problem, x0s)
    count, kept = len(x0s), _kept(keep)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("instances",))
    size = mesh.size * _share(problem, x0s.shape[1], mesh, chunk_size)
    own, common = split_params(jax.tree.map(as_array, params), batched_params)
    if warm_start is not None and isinstance(warm_start, Solution) and warm_start.carried is None:
        raise ValueError("`warm_start` was cut down by `keep`. Pass a Solution with all of its fields.")
    check_rows(own, count, "params")
    check_rows(warm_start, count, "warm_start")
    lost = lost_to_rounding(x0s, jnp.result_type(float))
    inputs = jax.tree.map(_on_host, (np.ones(count, bool), x0s, lost, own, warm_start))

    def request(wanted: Numbers, x0: Numbers, lost: Numbers, own: Any, warm: Solution | None) -> Request:
        found = prepare(problem, x0, eqx.combine(own, common), solver, warm, guess, smoothing)
        return dataclasses.replace(found, wanted=wanted, lost=None if found.lost is None else lost)

    def solve_chunk(chunk: Any) -> Solution:
        return _solve_sharded(*split_by_sharing(request, chunk), mesh, kept)

    chunks = max(-(-count // size), 1)
    if is_concrete(inputs, common, problem, guess, smoothing):
        starts = range(0, chunks * size, size)
        with tqdm(total=count, disable=not progress, unit="solve") as bar:
            solution = _gathered(
                (solve_chunk(_rows(inputs, start, size)) for start in starts), count, bar.update
            )
    else:
        stacked = jax.tree.map(
            lambda a: a.reshape(chunks, size, *a.shape[1:]), _rows(inputs, 0, chunks * size)
        )
        solution = jax.tree.map(
            lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], jax.lax.map(solve_chunk, stacked)
        )
    return report(solution, solution.status, throw)


def as_rows(problem: Problem, x0s: Any) -> Numbers:
    x0s = as_states(problem, x0s, "x0s")
    x0s = x0s[:, None] if x0s.ndim == 1 else x0s
    require(x0s.ndim == 2, f"`x0s` has shape {x0s.shape}. Pass one state in each row: shape (N, n).")
    return x0s


def check_rows(tree: Any, count: int, name: str) -> None:
    for path, leaf in jax.tree.leaves_with_path(tree):
        require(
            np.shape(leaf)[:1] == (count,),
            f"`{name}` holds an array of shape {np.shape(leaf)}{_located(name, path)}. "
            f"It needs a leading axis of {count}.",
        )


def _located(name: str, path: tuple) -> str:
    return f", at `{name}{jax.tree_util.keystr(path)}`" if path else ""


def _kept(keep: Iterable[str] | None) -> tuple[str, ...]:
    names = set(_FIELDS if keep is None else [keep] if isinstance(keep, str) else keep) - {"ok"}
    require(
        names <= set(_FIELDS),
        f"`keep` names {sorted(names - set(_FIELDS))}. Choose from {', '.join(_FIELDS)}.",
    )
    return tuple(sorted(names | {"value", "status"}))


def _share(problem: Problem, n: int, mesh: Mesh, chunk_size: int | None) -> int:
    if chunk_size is not None:
        require(
            isinstance(chunk_size, int | np.integer) and chunk_size > 0,
            "`chunk_size` must be a positive integer.",
        )
        return int(chunk_size)
    platform = "cpu" if mesh.devices[0].platform == "cpu" else "other"
    vertices = min(problem.controls.extreme_count or 0, 4096)
    entries = len(problem.times) * ((n + problem.controls.dim) ** 2 + 4 * vertices)
    share = min(_CHUNK_ENTRIES[platform] // entries, _CHUNK_INSTANCES[platform])
    # A power of two, so that it holds whole tiles.
    return 2 ** (max(share, 1).bit_length() - 1)


def split_params(params: Any, batched: Any) -> tuple[Any, Any]:
    """The arrays that differ between the instances, and the rest."""
    try:
        spec = jax.tree.map(lambda flag: eqx.is_array if flag else False, batched)
        return eqx.partition(params, spec)
    except ValueError as error:
        message = "`batched_params` must be True, False, or booleans in the shape of `params`."
        if isinstance(params, dict) and isinstance(batched, dict) and params.keys() != batched.keys():
            message += f" Only one of the two has the keys {sorted(params.keys() ^ batched.keys())}."
        raise ValueError(message) from error


def _is_key(a: Any) -> bool:
    return isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key)


def _on_host(a: Any) -> Numbers:
    """NumPy has no type for a random key, which stays where it is."""
    return a if _is_key(a) else namespace(a).asarray(a)


def _rows(inputs: tuple, start: int, size: int) -> tuple:
    """`size` rows from `start`. Past the end the last row repeats, and the first input marks it unwanted."""
    indices, count = start + np.arange(size), len(inputs[0])

    def rows(a: Numbers) -> Numbers:
        if count == 0:
            return (jnp if _is_key(a) else np).zeros((size, *a.shape[1:]), a.dtype)
        return a[np.minimum(indices, count - 1)]

    return indices < count, *jax.tree.map(rows, inputs[1:])


def split_by_sharing(request: Callable[..., T], chunk: tuple) -> tuple[T, T]:
    """The leaves of the chunk's requests that may differ between instances, and those that are shared."""
    shared = []

    def varying(*arguments: Any) -> T:
        differing, constant = eqx.partition(request(*arguments), lambda leaf: not is_concrete(leaf))
        shared.append(constant)
        return differing

    return jax.vmap(varying)(*chunk), shared[0]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _solve_sharded(differing: Request, shared: Request, mesh: Mesh, kept: tuple[str, ...]) -> Solution:
    def one(differing: Request, shared: Request) -> Solution:
        request = eqx.combine(differing, shared)
        solution = solution_of(request)
        # The NaN of a dismissed instance would trip `jax_debug_nans`.
        solution = dataclasses.replace(solution, value=jnp.where(request.wanted, solution.value, 0))
        return dataclasses.replace(solution, **{name: None for name in _FIELDS if name not in kept})  # type: ignore[arg-type]

    local = jax.vmap(one, (0, None))
    if mesh.devices.tolist() == jax.devices()[:1]:
        return local(differing, shared)
    # The whole loop runs inside the map, so that no device waits for another between steps.
    split, whole = PartitionSpec("instances"), PartitionSpec()
    solution = jax.shard_map(local, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)(
        differing, shared
    )
    return jax.lax.with_sharding_constraint(solution, NamedSharding(mesh, whole))


def _gathered(chunks: Iterable[Solution], count: int, advance: Callable[[int], Any]) -> Solution:
    """Copies each chunk to the host while the next is being solved."""
    iterator = iter(chunks)
    chunk: Solution | None = next(iterator)
    if not is_concrete(chunk):
        # Constant inputs inside a caller's `jit`.
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], chunk, *iterator)
    first, done = chunk, 0
    whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), jax.tree.map(_plain, chunk))
    while chunk is not None:
        following, size = next(iterator, None), min(len(chunk.status), count - done)
        for target, part in zip(jax.tree.leaves(whole), jax.tree.leaves(chunk), strict=True):
            target[done : done + size] = np.asarray(_plain(part))[:size]
        advance(size)
        chunk, done = following, done + size
    return jax.tree.map(_typed, jax.device_put(whole), first)


def _plain(a: Any) -> Any:
    return jax.random.key_data(a) if _is_key(a) else a


def _typed(a: Any, like: Any) -> Any:
    return jax.random.wrap_key_data(a, impl=jax.random.key_impl(like)) if _is_key(like) else a
