"""Tabulates a mixture by its modes, and finds the controls that carry out a sequence of them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..backend.arrays import negligible
from ..mip.heuristics.table import ModeTable
from .beams.step_constraints import outputs_by_mode
from .mixture import Mixture


def tabulate_modes(mixture: Mixture) -> ModeTable:
    modes, weights, small = mixture.modes, mixture.weights, negligible(mixture.weights)
    count, modes_of = int(modes.counts.max()), jax.vmap(jax.vmap(modes.of, out_axes=1))
    vertex_modes = modes_of(mixture.vertices)
    by_mode = jax.vmap(jax.vmap(lambda a, index: jax.ops.segment_sum(a, index, count)))
    shares = by_mode(weights, vertex_modes)

    def means(values: Array) -> Array:
        """The mean within each mode, or over the whole simplex for a mode without weight."""
        sums, share = by_mode(weights[..., None] * values, vertex_modes), shares[..., None]
        return jnp.where(share > small, sums / jnp.maximum(share, small), sums.sum(2, keepdims=True))

    centres = means(jnp.where(modes.own[None, :, None], mixture.vertices[:, None], 0)).sum(1)
    numbers = jnp.tile(jnp.arange(count, dtype=jnp.int32)[:, None], (1, modes.groups))
    controls = jax.vmap(lambda rows: jax.vmap(modes.project)(rows, numbers))(centres)
    available = jnp.ones(shares.shape, bool)
    if mixture.has_stand_ins:
        available = by_mode(jnp.ones_like(weights), vertex_modes) > 0
    offered = available & (modes_of(controls) == numbers.T[None])

    rates = mixture.rates(jnp.concatenate([mixture.vertices, controls], 1))
    finite = jnp.nan_to_num(rates, posinf=0, neginf=0)
    spread = jnp.ptp(finite, axis=2, keepdims=True).max(0, keepdims=True)
    spread = spread + small * jnp.abs(finite).max((0, 2), keepdims=True)
    vertex_rates, own_rates = jnp.split(rates / jnp.where(spread > 0, spread, 1), [weights.shape[2]], 2)
    targets = means(vertex_rates)
    errors = own_rates - targets
    tied = (jnp.ptp(own_rates, axis=2) <= small).all(-1) & jnp.isfinite(own_rates).all((2, 3))
    if mixture.model.mixed_constraints:
        values = outputs_by_mode(mixture, controls)
        tied = tied & (values == values[:, :, :1]).all((2, 3))
    return ModeTable(
        shares,
        controls,
        offered,
        available,
        tied,
        vertex_modes,
        vertex_rates - jnp.take_along_axis(targets, vertex_modes[..., None], 2),
        errors.at[..., -1].max(0),  # a mean control that costs less than the mixture is no error
    )


def realise(mixture: Mixture, table: ModeTable, sequence: Int[Array, "K G"]) -> Float[Array, "K m"]:
    """Applies each mode's mean control, or its vertices in turn where the mean does not do what they do.

    The error is carried in velocity and cost, since refined vertices keep no order from step to step.
    """
    modes, groups = mixture.modes, np.arange(mixture.modes.groups)
    means = jax.vmap(modes.pick)(table.controls, sequence)
    if not modes.controls.freedom:
        return means

    def step(carried: Array, k: Array) -> tuple[Array, Array]:
        errors = jnp.concatenate([table.errors[k, groups, sequence[k]][:, None], table.vertex_errors[k]], 1)
        errors = carried[:, None] + mixture.lengths[k] / mixture.lengths.mean() * errors
        usable = (table.vertex_modes[k] == sequence[k][:, None]) & (mixture.weights[k] > negligible(means))
        usable = jnp.pad(usable, ((0, 0), (1, 0)), constant_values=True)
        rows = jnp.where(usable, jnp.nan_to_num((errors**2).sum(2), nan=jnp.inf), jnp.inf).argmin(1)
        return errors[groups, rows], modes.pick(jnp.concatenate([means[k][None], mixture.vertices[k]]), rows)

    return lax.scan(step, jnp.zeros_like(table.errors[0, :, 0]), jnp.arange(len(means)))[1]
