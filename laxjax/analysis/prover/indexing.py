"""Operations that only move elements. Each is run on element numbers, to see where they go."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from . import values as v
from .arithmetic import add
from .values import Value


def rearrange(name: str, args: Sequence[Value], params: dict[str, Any]) -> list[Value]:
    moved = MOVES[name](params, *_number(args))
    return [take(args, index) for index in (moved if isinstance(moved, list) else [moved])]


def take(sources: Sequence[Value], index: Any) -> Value:
    """Elements of the sources, which are flattened and laid end to end."""
    index = np.asarray(index)
    if len(sources) == 1 and np.array_equal(index, numbers(sources[0].shape)):
        return sources[0]
    width = max(source.depends.shape[-1] for source in sources)

    def pick(arrays: Sequence[Any]) -> np.ndarray:
        return np.asarray(np.concatenate([array.ravel() for array in arrays])[index])

    def pick_rows(arrays: Sequence[Any]) -> np.ndarray:
        rows = [np.broadcast_to(a.reshape(-1, a.shape[-1]), (a[..., 0].size, width)) for a in arrays]
        return np.concatenate(rows)[index]

    if all(source.known is not None for source in sources):
        return v.known(pick([source.known for source in sources]))
    slopes = [source.slope for source in sources]
    slope = None if any(s is None for s in slopes) else pick_rows(slopes)
    result = v.make(
        pick([s.flags for s in sources]), pick_rows([s.depends for s in sources]), sources, slope=slope
    )
    result.op, result.args, result.params = "take", sources, {"index": index}
    return result


def origin(value: Value) -> tuple[Value, np.ndarray]:
    """The array that `value` rearranges, and the number of each element there."""
    if value.op != "take" or len(value.args) > 1:
        return value, numbers(value.shape)
    source, index = origin(value.args[0])
    return source, np.asarray(index.ravel()[value.params["index"]])


def select(which: Value, cases: Sequence[Value]) -> Value:
    if which.known is None:
        return v.chosen_by(which, v.join(*cases))
    choice = np.broadcast_to(np.clip(which.known.astype(int), 0, len(cases) - 1), cases[0].shape)
    return take(cases, choice * choice.size + numbers(choice.shape))


def dynamic_slice(operand: Value, starts: Sequence[Value], sizes: Sequence[int]) -> Value:
    loose = tuple(d for d, start in enumerate(starts) if start.known is None)
    result = take([_blur(operand, loose)], numbers(operand.shape)[_window(operand.shape, starts, sizes)])
    return _indexed_by(starts, result)


def dynamic_update_slice(operand: Value, update: Value, starts: Sequence[Value]) -> Value:
    if any(start.known is None for start in starts):
        return _indexed_by(starts, v.join(operand, v.merge(update)))
    index, new = _number([operand, update])
    index[_window(operand.shape, starts, update.shape)] = new
    return take([operand, update], index)


def gather(operand: Value, indices: Value, params: dict[str, Any]) -> Value:
    dims, fills = params["dimension_numbers"], params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    starts = np.zeros(indices.shape, int) if indices.known is None else indices.known
    index, inside = _gathered(operand.shape, starts, dims, params["slice_sizes"])
    if indices.known is None:
        result = take([_blur(operand, tuple(dims.start_index_map))], index)
        return _indexed_by([indices], v.join(result, v.unknown(())) if fills else result)
    if fills and not inside.all():
        return take([operand, v.unknown(())], np.where(inside, index, operand.flags.size))
    return take([operand], index)


def scatter(operand: Value, indices: Value, updates: Value, params: dict[str, Any], adds: bool) -> Value:
    if indices.known is None:
        anywhere = v.merge(updates)
        change = v.make(anywhere.flags.reshape(()), v.support(anywhere), [updates])
        # Several updates may land on one element and, if their signs differ, cancel: zero covers both.
        result = add(operand, v.join(change, v.known(0.0))) if adds else v.join(operand, change)
        return _indexed_by([indices], result)

    # A scatter writes to the elements that the matching gather reads.
    dims, rank = params["dimension_numbers"], len(operand.shape)
    window = iter(updates.shape[d] for d in dims.update_window_dims)
    single = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    sizes = [1 if d in single else next(window) for d in range(rank)]
    index, inside = _gathered(operand.shape, indices.known, lax.GatherDimensionNumbers(*dims), sizes)
    kept = np.flatnonzero(inside | (params["mode"] == lax.GatherScatterMode.CLIP))
    targets, size = index.ravel()[kept], operand.flags.size

    # Repeated targets take one round each. The order of repeated writes is not defined.
    result, first_round = operand, True
    while targets.size:
        unique, first = np.unique(targets, return_index=True)
        layer = numbers(operand.shape)
        layer.flat[unique] = size + kept[first]
        if adds:
            zeros = v.known(np.zeros(operand.shape, np.float32))
            result = add(result, take([zeros, updates], layer))
        else:
            written = take([result, updates], layer)
            result = written if first_round else v.join(result, written)
        targets, kept, first_round = np.delete(targets, first), np.delete(kept, first), False
    return result


def numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _number(args: Sequence[Value]) -> list[np.ndarray]:
    offsets = np.cumsum([0, *(arg.flags.size for arg in args)])
    return [np.asarray(numbers(arg.shape) + offset) for arg, offset in zip(args, offsets, strict=False)]


def _blur(value: Value, axes: tuple[int, ...]) -> Value:
    """Each element stands for any of those along `axes`."""
    if not axes:
        return value
    merged = v.merge(value, axes)
    return take([merged], np.broadcast_to(numbers(merged.shape), value.shape))


def _indexed_by(indices: Sequence[Value], value: Value) -> Value:
    if not any(index.may(v.VARIES) for index in indices):
        return value
    chosen, zero = v.chosen_by(v.opaque((), indices), value), value.flags == v.ZERO
    # A column of zeros in a table is zero whichever row is looked up.
    return take([chosen, value], zero * zero.size + numbers(zero.shape)) if zero.any() else chosen


def _window(shape: tuple[int, ...], starts: Sequence[Value], sizes: Sequence[int]) -> tuple[slice, ...]:
    lows = [0 if start.known is None else int(start.known) for start in starts]
    lows = [min(max(low, 0), full - size) for low, full, size in zip(lows, shape, sizes, strict=True)]
    return tuple(slice(low, low + size) for low, size in zip(lows, sizes, strict=True))


def _gathered(shape: tuple[int, ...], starts: np.ndarray, dims: Any, sizes: Any) -> tuple[Any, ...]:
    """The elements that XLA's gather reads, and whether each window was in bounds before clamping."""
    kept = [
        d for d in range(len(shape)) if d not in (*dims.collapsed_slice_dims, *dims.operand_batching_dims)
    ]
    batch = starts.ndim - 1
    grid = np.indices((*starts.shape[:-1], *(sizes[d] for d in kept)))
    index, inside = np.zeros(grid.shape[1:], int), np.ones(grid.shape[1:], bool)
    for d, full in enumerate(shape):
        position = grid[batch + kept.index(d)] if d in kept else 0
        if d in dims.operand_batching_dims:
            position = grid[dims.start_indices_batching_dims[dims.operand_batching_dims.index(d)]]
        if d in dims.start_index_map:
            start = starts[(*grid[:batch], dims.start_index_map.index(d))].astype(int)
            clamped = np.clip(start, 0, full - sizes[d])
            position, inside = position + clamped, inside & (start == clamped)
        index = index * full + position
    offsets = range(batch, batch + len(kept))
    return tuple(np.moveaxis(np.asarray(a), offsets, dims.offset_dims) for a in (index, inside))


def _broadcast(params: dict[str, Any], x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    x = x.transpose(np.argsort(params["broadcast_dimensions"]))
    return np.broadcast_to(x.reshape([sizes.get(d, 1) for d in range(len(params["shape"]))]), params["shape"])


def _pad(params: dict[str, Any], x: np.ndarray, fill: np.ndarray) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(params["padding_config"]):
        size = x.shape[axis]
        source, gap = np.divmod(
            np.arange(low + high + size + max(size - 1, 0) * interior) - low, interior + 1
        )
        padded = np.insert(x, size, fill, axis=axis)
        x = padded.take(np.where((gap == 0) & (source >= 0) & (source < size), source, size), axis=axis)
    return x


def _slice(params: dict[str, Any], x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "slice": _slice,
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "reshape": lambda p, x: (x.transpose(p["dimensions"]) if p["dimensions"] else x).reshape(p["new_sizes"]),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, tuple(p["dimensions"])),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "concatenate": lambda p, *xs: np.concatenate(xs, p["dimension"]),
    "stack": lambda p, *xs: np.stack(xs, p["axis"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
}
