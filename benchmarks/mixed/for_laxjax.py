"""A plant as a `Problem`, whose `params` are its numbers."""

import jax.numpy as jnp
import numpy as np

import laxjax as lj

from .plant import OFF, Device, Numbers, Plant


def _set_of(device: Device):
    def mode(lower, upper):
        power = lj.Finite([lower]) if lower == upper else lj.Box(lower, upper)
        return lj.Product(lj.Finite([(lower, upper) != OFF]), power) if device.flagged else power

    if not device.flagged and all(lower == upper for lower, upper in device.ranges):
        return lj.Finite([lower for lower, _ in device.ranges])
    modes = [mode(*own) for own in device.ranges]
    return lj.Union(*modes) if len(modes) > 1 else modes[0]


def params_of(numbers: Numbers) -> Numbers:
    return numbers._replace(
        **{name: lj.PerStep(getattr(numbers, name)) for name in ("drift", "price", "target", "demand")}
    )


def problem_of(plant: Plant, example: Numbers) -> lj.Problem:
    """It has the terms that are not zero in the `example`."""
    powers = np.cumsum([1 + device.flagged for device in plant.devices]) - 1
    # A plain switch is its own flag.
    flags = powers - [device.flagged for device in plant.devices]
    signed = [
        i for i, device in enumerate(plant.devices) if np.min(device.ranges) < 0 and example.price[:, i].any()
    ]

    def following(t, x, u, p):
        return p.transition @ x + p.push @ u[powers] + p.drift

    def cost(t, x, u, p):
        used = jnp.stack([jnp.abs(u[own]) if i in signed else u[own] for i, own in enumerate(powers)])
        paid = p.price @ used + p.idle @ u[flags]
        return paid + plant.weight * ((x - p.target) ** 2).sum() if plant.weight else paid

    def starts(t, before, u, p):
        return sum(
            p.start[i] * jnp.maximum(u[flags[i]] - before[flags[i]], 0) for i in np.flatnonzero(example.start)
        )

    constraints, ending = [], []
    if plant.levels:
        constraints.append(lj.Constraint(lambda t, x, p: x, lj.Box(*plant.levels)))
    if plant.balance:
        constraints.append(
            lj.Constraint(lambda t, x, u, p: u[powers].sum() - p.demand, lj.Box(*plant.balance))
        )
    if plant.room is not None:
        ending.append(lj.Constraint(lambda t, x, p: x - p.goal, lj.Box(-plant.room, plant.room)))
    return lj.Problem(
        dynamics=following,
        controls=lj.Product(*map(_set_of, plant.devices)),
        running_cost=cost,
        constraints=constraints,
        terminal_constraints=ending,
        change_cost=starts if example.start.any() else None,
        previous_control=np.zeros(powers[-1] + 1),
        times=np.arange(plant.steps + 1),
        scheme=lj.Discrete(),
    )


def dwell_of(plant: Plant) -> list[lj.Dwell]:
    ups = [lj.Dwell(i, 1, d.up, d.longest) for i, d in enumerate(plant.devices) if d.up or d.longest]
    return ups + [lj.Dwell(i, 0, d.down) for i, d in enumerate(plant.devices) if d.down]
