"""Piecewise-affine problems in many spellings, and a model of each for SCIP that shares none of them.

A family fixes the terms: where each stands, what it reads, its shape and its spelling. A seed draws the
numbers. The plant is written once, over an `Arithmetic` that knows what a curve and an extremum are.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pyscipopt

import laxjax as lj

LENGTH = 0.5
# No argument of a curve leaves this range.
FAR = 30.0


class Curve(NamedTuple):
    """It is zero just below its first knot. It may jump at each."""

    knots: np.ndarray
    slopes: np.ndarray
    jumps: np.ndarray

    def lines(self):
        """The slope and the intercept of each piece."""
        intercepts = [-self.slopes[0] * self.knots[0]]
        for knot, bend, jump in zip(self.knots, np.diff(self.slopes), self.jumps, strict=True):
            intercepts.append(intercepts[-1] - bend * knot + jump)
        return list(zip(self.slopes, intercepts, strict=True))

    def at(self, z):
        slope, intercept = self.lines()[np.searchsorted(self.knots, z)]
        return slope * z + intercept


def _pieces(c: Curve, z):
    return [slope * z + intercept for slope, intercept in c.lines()]


def _summed(hinge: Callable) -> Callable:
    def spelling(c: Curve, z):
        bends = zip(np.diff(c.slopes), c.knots, strict=True)
        return c.slopes[0] * (z - c.knots[0]) + sum(bend * hinge(z, knot) for bend, knot in bends)

    return spelling


def _clipped(c: Curve, z):
    (a, b), (left, middle, right) = c.knots, c.slopes
    return left * jnp.minimum(z - a, 0) + middle * (jnp.clip(z, a, b) - a) + right * jnp.maximum(z - b, 0)


def _from_above(c: Curve, z):
    left, middle, right = _pieces(c, z)
    return jnp.where(z > c.knots[1], right, jnp.where(z > c.knots[0], middle, left))


def _from_below(c: Curve, z):
    left, middle, right = _pieces(c, z)
    return jnp.where(z <= c.knots[0], left, jnp.where(c.knots[1] >= z, middle, right))


def _masked(c: Curve, z):
    (a, b), (left, middle, right) = c.knots, _pieces(c, z)
    return (z <= a) * left + ((z > a) & ~(z > b)) * middle + (z > b) * right


def _branched(c: Curve, z):
    left, middle, right = _pieces(c, z)
    # A number inside a branch would be compiled in, and so compile again for each seed.
    beyond = z - c.knots[1]
    return jax.lax.cond(z > c.knots[0], lambda: jnp.where(beyond > 0, right, middle), lambda: left)


def _interpolated(c: Curve, z):
    knots = np.r_[-FAR, c.knots, FAR]
    return jnp.interp(z, knots, np.array([c.at(knot) for knot in knots]))


CONTINUOUS = {
    "maximum": _summed(lambda z, knot: jnp.maximum(z - knot, 0)),
    "minimum": _summed(lambda z, knot: z - jnp.minimum(knot, z)),
    "abs": _summed(lambda z, knot: (z - knot + jnp.abs(knot - z)) / 2),
    "relu": _summed(lambda z, knot: jax.nn.relu(3 * (z - knot)) / 3),
    "price": _summed(lambda z, knot: jnp.where(z > knot, 1.0, 0.0) * (z - knot)),
    "clip": _clipped,
    "interp": _interpolated,
}
JUMPING = {"above": _from_above, "below": _from_below, "masks": _masked, "cond": _branched}
EXTREMA = {
    "max": lambda zs: jnp.stack(zs).max(),
    "min": lambda zs: -jnp.min(-jnp.stack(zs)),
    "nested": lambda zs: jnp.maximum(zs[0], jnp.where(zs[1] > zs[2], zs[1], zs[2])),
}
PLACES = ("dynamics", "cost", "mixed", "path", "soft", "final cost", "final", "change cost", "change")


class Form(NamedTuple):
    """Of one term."""

    place: str
    shape: str
    spelling: str
    reads_state: bool
    is_flagged: bool
    #: Whether it reads the first control and nothing else.
    is_alone: bool = False


class Family(NamedTuple):
    forms: tuple[Form, ...]
    levels: tuple[float, ...]
    may_idle: bool
    scheme: str

    @property
    def steps(self) -> int:
        """A kink in the flow comes four times on each step of RK4."""
        in_flow = any(form.place in ("dynamics", "cost") and not form.is_alone for form in self.forms)
        return 2 if self.scheme == "RK4" and in_flow else 4


def draw_family(number: int) -> Family:
    rng, forms = np.random.default_rng(number), []
    for place in (PLACES[number % len(PLACES)], rng.choice(PLACES)):
        shape = rng.choice(["convex", "concave", "wavy", "jumping", "extremum", "by step"])
        spellings = {"jumping": JUMPING, "extremum": EXTREMA}.get(shape, CONTINUOUS | JUMPING)
        is_flagged = place in ("dynamics", "cost", "mixed", "change cost") and rng.random() < 0.4
        forms.append(
            Form(str(place), str(shape), str(rng.choice(list(spellings))), rng.random() < 0.6, is_flagged)
        )
    if number % 3 == 1:
        place, shape = ("cost", "dynamics")[number % 2], ("convex", "concave", "wavy")[number // 3 % 3]
        forms.append(
            Form(place, shape, list(CONTINUOUS)[number % len(CONTINUOUS)], False, False, is_alone=True)
        )
    levels = (0.0, 1.0) if rng.random() < 0.7 else (-1.0, 0.0, 2.0)
    return Family(
        tuple(forms),
        levels,
        rng.random() < 0.4,
        rng.choice(["Discrete", "Euler", "RK4"], p=[0.5, 0.35, 0.15]),
    )


FAMILIES = {f"kinks-{number}": draw_family(number) for number in range(30)}


class Term(NamedTuple):
    form: Form
    #: Three affine functions of five numbers. A curve reads the first.
    weights: np.ndarray
    offsets: np.ndarray
    curve: Curve
    #: The term's factor on each step and at the last node.
    prices: np.ndarray


class Plant(NamedTuple):
    family: Family
    terms: list[Term]
    motion: np.ndarray
    costs: np.ndarray
    x0: np.ndarray


def draw_plant(family: Family, rng: np.random.Generator) -> Plant:
    terms = []
    for form in family.forms:
        bends = rng.uniform(0.3, 1, 2) * {"concave": [-1, -1], "wavy": [1, -1]}.get(form.shape, [1, 1])
        jumps = rng.uniform(0.1, 0.4, 2) * [1, -1] * (form.shape == "jumping")
        knots = np.array([rng.uniform(-0.6, -0.1), rng.uniform(0.1, 0.6)])
        curve = Curve(knots, rng.uniform(-0.8, 0.4) + np.cumsum([0, *bends]), jumps)
        signs = (-1.0) ** np.arange(family.steps + 1) if form.shape == "by step" else 1
        prices = signs * rng.uniform(0.6, 1.4, family.steps + 1)
        terms.append(Term(form, rng.uniform(-1, 1, (3, 5)), rng.uniform(-0.3, 0.3, 3), curve, prices))
    motion = np.hstack([[[-0.3, 0.8], [-0.8, -0.3]], rng.uniform(-1, 1, (2, 3))])
    return Plant(
        family, terms, motion, rng.uniform(-0.6, 0.6, (family.steps + 1, 5)), rng.uniform(-0.4, 0.4, 2)
    )


class Arithmetic(NamedTuple):
    curve: Callable[[Term, Any], Any]
    largest: Callable[[Term, list], Any]
    #: A discrete control times a value.
    switched: Callable[[Any, Any], Any] = lambda flag, value: flag * value


def _dot(weights, values):
    return sum(weight * value for weight, value in zip(weights, values, strict=True))


def total(plant: Plant, arithmetic: Arithmetic, place: str, prices, first, u=None):
    """The terms of one place. `first` is the state, or on a change the last control."""
    found = 0.0
    for index, term in enumerate(plant.terms):
        if term.form.place == place:
            if place.startswith("change"):
                read = [u[0] - first[0], u[1], first[1], 0, 0]
            else:
                on_state = [first[0], first[1]] if term.form.reads_state or u is None else [0, 0]
                read = [*on_state, *([0, 0, 0] if u is None else [u[0], u[1], u[2]])]
            if term.form.is_alone:
                read = [0, 0, u[0], 0, 0]
            zs = [
                _dot(row.tolist(), read) + float(offset)
                for row, offset in zip(term.weights, term.offsets, strict=True)
            ]
            value = (
                arithmetic.largest(term, zs)
                if term.form.shape == "extremum"
                else arithmetic.curve(term, zs[0])
            )
            found = found + prices[index] * (
                arithmetic.switched(u[2], value) if term.form.is_flagged else value
            )
    return found


def rates(plant: Plant, arithmetic: Arithmetic, data, x, u):
    read, (costs, prices) = [x[0], x[1], u[0], u[1], u[2]], data
    velocity = [_dot(row.tolist(), read) for row in plant.motion]
    velocity[0] = velocity[0] + 0.5 * total(plant, arithmetic, "dynamics", prices, x, u)
    return velocity, _dot([costs[i] for i in range(5)], read) + total(plant, arithmetic, "cost", prices, x, u)


# The most that a constrained term may be, and the price of a soft one's excess.
LEVEL, PENALTY, STATE_LIMIT = 0.35, 2.0, 1.5
PREVIOUS = np.array([0.2, 0.5, 0.0])


def _data(plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    return plant.costs, np.stack([term.prices for term in plant.terms], 1)


def problem(plant: Plant) -> tuple[lj.Problem, np.ndarray, Any]:
    family, spellings = plant.family, CONTINUOUS | JUMPING
    arithmetic = Arithmetic(
        lambda term, z: spellings[term.form.spelling](term.curve, z),
        lambda term, zs: EXTREMA[term.form.spelling](zs),
    )
    places, below = {form.place for form in family.forms}, lj.Box(-np.inf, LEVEL)
    length = LENGTH if family.scheme == "Discrete" else 1

    def dynamics(t, x, u, p):
        velocity = jnp.stack(rates(plant, arithmetic, p, x, u)[0])
        return x + LENGTH * velocity if family.scheme == "Discrete" else velocity

    def on_state(place):
        return lambda t, x, p: total(plant, arithmetic, place, p[1], x)

    def on_step(place):
        return lambda t, first, u, p: total(plant, arithmetic, place, p[1], first, u)

    constraints = [lj.Constraint(lambda t, x, p: x, lj.Box(-STATE_LIMIT, STATE_LIMIT))] * family.may_idle
    constraints += [lj.Constraint(on_step("mixed"), below)] * ("mixed" in places)
    constraints += [lj.Constraint(on_state("path"), below)] * ("path" in places)
    constraints += [lj.Constraint(on_state("soft"), below, PENALTY)] * ("soft" in places)
    second = lj.Union(lj.Finite([0]), lj.Box(0.4, 1)) if family.may_idle else lj.Box(0, 1)
    stated = lj.Problem(
        dynamics=dynamics,
        controls=lj.Product(lj.Box(-1, 1), second, lj.Finite(family.levels)),
        running_cost=lambda t, x, u, p: length * rates(plant, arithmetic, p, x, u)[1],
        terminal_cost=on_state("final cost") if "final cost" in places else None,
        constraints=constraints,
        terminal_constraints=[lj.Constraint(on_state("final"), below)] * ("final" in places),
        change_cost=on_step("change cost") if "change cost" in places else None,
        change_constraints=[lj.Constraint(on_step("change"), below)] * ("change" in places),
        previous_control=PREVIOUS,
        times=LENGTH * np.arange(family.steps + 1),
        scheme=getattr(lj, family.scheme)(),
    )
    return stated, plant.x0, tuple(map(lj.PerStep, _data(plant)))


def followed(plant: Plant, arithmetic: Arithmetic, controls, excess: Callable) -> tuple[Any, list]:
    """The cost of the controls, and the values that must not be positive."""
    scheme, x, cost, misses = plant.family.scheme, plant.x0.tolist(), 0.0, []
    places = {form.place for form in plant.family.forms}
    for k, data in enumerate(zip(*(own.tolist() for own in _data(plant)), strict=True)):

        def term(place, *args, prices=data[1]):
            return total(plant, arithmetic, place, prices, *args)

        weight = 1 if scheme == "Discrete" else LENGTH / 2 if k in (0, plant.family.steps) else LENGTH
        cost = cost + weight * PENALTY * excess(term("soft", x) - LEVEL)
        misses += [term("path", x) - LEVEL] * ("path" in places)
        misses += [sign * own - STATE_LIMIT for own in x for sign in (-1, 1)] * plant.family.may_idle
        if k == plant.family.steps:
            break
        u, before = controls[k], controls[k - 1] if k else PREVIOUS.tolist()
        cost = cost + term("change cost", before, u)
        misses += [term("mixed", x, u) - LEVEL, term("change", before, u) - LEVEL]
        tableau = [(0, 1)] if scheme != "RK4" else [(0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)]
        start, velocity = x, [0, 0]
        for ahead, share in tableau:
            probe = [own + ahead * LENGTH * slope for own, slope in zip(start, velocity, strict=True)]
            velocity, rate = rates(plant, arithmetic, data, probe, u)
            x = [own + share * LENGTH * slope for own, slope in zip(x, velocity, strict=True)]
            cost = cost + share * LENGTH * rate
    return cost + term("final cost", x), [*misses, term("final", x) - LEVEL]


def replayed(plant: Plant, controls: np.ndarray) -> tuple[float, float]:
    """The cost and the largest miss, in NumPy."""
    if not np.isfinite(controls).all():
        return np.nan, np.nan
    arithmetic = Arithmetic(lambda term, z: term.curve.at(z), lambda term, zs: max(zs))
    cost, misses = followed(plant, arithmetic, controls, lambda value: max(value, 0))
    return cost, max(misses)


def least_cost(plant: Plant) -> float:
    """By SCIP, with a binary for each piece, whatever its shape. At a jump, either side counts."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"numerics/feastol": 1e-8})

    def one_of(count):
        binaries = [model.addVar(vtype="B") for _ in range(count)]
        model.addCons(sum(binaries) == 1)
        return binaries

    def shares(z, binaries, ranges):
        parts = [model.addVar(lb=None) for _ in binaries]
        model.addCons(sum(parts) == z)
        for part, binary, (lower, upper) in zip(parts, binaries, ranges, strict=True):
            model.addCons(part >= float(lower) * binary)
            model.addCons(part <= float(upper) * binary)
        return parts

    def curve(term, z):
        binaries = one_of(3)
        parts = shares(z, binaries, list(pairwise([-FAR, *term.curve.knots, FAR])))
        each = zip(term.curve.lines(), parts, binaries, strict=True)
        return sum(
            float(slope) * part + float(intercept) * binary for (slope, intercept), part, binary in each
        )

    def largest(term, zs):
        value = model.addVar(lb=None)
        for z, binary in zip(zs, one_of(len(zs)), strict=True):
            model.addCons(value >= z)
            model.addCons(value <= z + FAR * (1 - binary))
        return value

    def excess(value):
        bound = model.addVar()
        model.addCons(bound >= value)
        return bound

    controls, modes, levels = [], {}, plant.family.levels
    for _ in range(plant.family.steps):
        binaries, second, is_on = one_of(len(levels)), model.addVar(ub=1), model.addVar(vtype="B")
        if plant.family.may_idle:
            model.addCons(second <= is_on)
            model.addCons(second >= 0.4 * is_on)
        controls.append([model.addVar(lb=-1, ub=1), second, _dot(levels, binaries)])
        modes[id(controls[-1][2])] = binaries

    def switched(flag, value):
        return _dot(levels, shares(value, modes[id(flag)], [(-FAR, FAR)] * len(levels)))

    cost, misses = followed(plant, Arithmetic(curve, largest, switched), controls, excess)
    for miss in misses:
        model.addCons(miss + model.addVar(ub=0) <= 0)
    model.setObjective(cost)
    model.optimize()
    return np.inf if model.getStatus() == "infeasible" else model.getObjVal()
