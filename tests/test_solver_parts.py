"""The solver's parts, each against dense linear algebra or its definition. The last axis is the instance."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scenarios import base

import laxjax as lj
from laxjax.backend.patterns import Pattern
from laxjax.relaxation.expansion import expand, resting_point
from laxjax.solvers import cones, presolve
from laxjax.solvers.first_order import simplex
from laxjax.solvers.interior import complementarity
from laxjax.solvers.linalg import riccati, weights
from laxjax.solvers.program import NONNEGATIVE, ZERO, Quadratic, Variable, second_order
from laxjax.solvers.records import Start
from laxjax.solvers.solver import solve_program
from laxjax.solvers.status import RUNNING
from laxjax.solving.entry import prepare

CONE = second_order(3)


def lane(tree):
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], tree)


def expansion(problem, x0):
    stage = prepare(problem, x0).stage
    point = resting_point(stage)
    return expand(stage, point), point


def random_program(rng, steps, n, movers, inputs, shape, free):
    def convex(stages, size):
        root = rng.normal(size=(stages, size, size))
        return Quadratic(root @ root.mT, rng.normal(size=(stages, size)))

    size = n + len(movers) + inputs
    return dataclasses.replace(
        expansion(base(steps), 0.0)[0],
        transition=rng.normal(size=(steps, n, size)),
        links=Pattern.of(np.ones((n, size))),
        defect=rng.normal(size=(steps, n)),
        running=convex(steps, size),
        terminal=convex(1, n + 1),
        moments=rng.normal(size=(steps, len(movers), *shape)) * movers[None, :, :, None],
        movers=Pattern.of(movers),
        free_start=Pattern.of(free),
        start_kinds=(Variable.FREE,) * free.shape[1],
    )


@pytest.mark.parametrize(
    ("free", "movers"),
    [
        (np.zeros((3, 0)), np.ones((2, 2))),
        (np.array([[1, 0], [0, 1], [1, 0]]), np.ones((2, 2))),
        (np.zeros((3, 0)), np.array([[0, 1], [1, 0], [0, 1]])),
    ],
    ids=["given", "free", "own moments"],
)
def test_riccati_solves_the_dense_optimality_conditions(free, movers):
    rng, (steps, n, rank, inputs), shape = np.random.default_rng(0), (4, 3, len(movers), 2), (2, 3)
    program = random_program(rng, steps, n, movers, inputs, shape, free)
    sizes = ((steps, *shape), (steps, inputs), (1, 1), (free.shape[1],))
    damping = riccati.Damping(*(rng.uniform(0.1, 2, size) for size in sizes))
    prices, rows = rng.normal(size=(steps, *shape)), rng.normal(size=(steps, 2, n + rank + inputs))
    row_weights = rng.uniform(0, 3, (steps, 2))

    def cost_and_constraints(variables):
        states, moves, controls, final, start = variables
        moments = (program.moments * moves[:, None]).sum((2, 3))
        running, terminal = jnp.hstack([states[:-1], moments, controls]), jnp.hstack([states[-1:], final])
        cost = (prices * moves).sum() + (row_weights * jnp.einsum("kri,ki->kr", rows, running) ** 2).sum() / 2
        for part, s in ((program.running, running), (program.terminal, terminal)):
            cost += jnp.einsum("ki,kij,kj", s, part.hessian, s) / 2 + (part.gradient * s).sum()
        cost += sum((d * a**2).sum() / 2 for d, a in zip(damping, variables[1:], strict=True))
        following = jnp.einsum("kij,kj->ki", program.transition, running) + program.defect
        defects = jnp.vstack([(free @ start)[None], following]) - states
        return cost, jnp.concatenate([defects.ravel(), moves.sum(2).ravel()])

    zero, unravel = jax.flatten_util.ravel_pytree(tuple(map(np.zeros, ((steps + 1, n), *sizes))))
    cost, constraints = (lambda z, i=i: cost_and_constraints(unravel(z))[i] for i in range(2))
    hessian, jacobian = jax.jit(jax.hessian(cost))(zero), jax.jit(jax.jacfwd(constraints))(zero)
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])
    dense = scipy.linalg.solve(matrix, -np.concatenate([jax.jit(jax.grad(cost))(zero), constraints(zero)]))
    states, moves, controls, final, _ = unravel(dense[: len(zero)])

    @jax.jit
    def solve(program, penalty, damping, prices):
        factors = riccati.factorise(program, [riccati.Penalty(*penalty, terminal=False)], damping)
        gradients = (program.running.gradient, program.terminal.gradient)
        return riccati.solve(program, factors, *gradients, prices, program.defect)

    step = jax.tree.map(lambda a: a[..., 0], solve(*lane((program, (rows, row_weights), damping, prices))))
    np.testing.assert_allclose(step.running[:, :n], states[:-1], atol=1e-9)
    np.testing.assert_allclose(step.running[:, n + rank :], controls, atol=1e-9)
    np.testing.assert_allclose(step.terminal[0], np.append(states[-1], final), atol=1e-9)
    np.testing.assert_allclose(step.weights, moves, atol=1e-9)
    np.testing.assert_allclose(step.costates[1:].ravel(), dense[len(zero) + n :][: steps * n], atol=1e-8)


def test_the_weights_move_the_moments_as_planned_where_those_are_dependent():
    rng = np.random.default_rng(0)
    # The last moment is the difference of the first two, and only vertices of no weight have it.
    first, last = (
        rng.normal(size=(5, 1, 1, 8)),
        rng.normal(size=(5, 1, 1, 8)) * (np.arange(8) > 1)[None, None, None],
    )
    moments = lane(np.concatenate([first, first + last, last], 1))
    eliminated = weights.eliminate(moments, lane(np.tile(np.where(np.arange(8) < 2, 1e-9, 1e11), (5, 1, 1))))
    scaled, along = eliminated.split(lane(rng.normal(size=(5, 1, 8)) * (np.arange(8) > 1)[None, None]))
    coordinates = lane(1e-5 * rng.normal(size=(5, 3)))
    moved = (moments * eliminated.step(scaled, along, coordinates)[:, None]).sum((2, 3))
    np.testing.assert_allclose(moved, (eliminated.factor * coordinates[:, :, None]).sum(1), atol=1e-12)


def test_the_projection_onto_a_simplex_is_a_threshold():
    points = 3 * np.random.default_rng(0).normal(size=(20, 2, 6, 1))
    projected = np.asarray(simplex.project_simplex(jnp.asarray(points)))
    np.testing.assert_allclose(projected.sum(2), 1)
    np.testing.assert_allclose(projected, np.maximum(points - (points - projected).max(2, keepdims=True), 0))


def inside(a, cone):
    if not cone.is_second_order:
        return np.asarray(a)
    a = np.reshape(a, (len(a), -1, cone.size))
    return a[..., 0] - np.linalg.norm(a[..., 1:], axis=-1)


@pytest.mark.parametrize("cone", [NONNEGATIVE, CONE, ZERO])
def test_projections_obey_moreaus_theorem(cone):
    a = jnp.asarray(np.random.default_rng(0).normal(size=(50, 6, 1)))
    primal, dual = cones.project(a, cone), cones.project_multipliers(-a, cone)
    np.testing.assert_allclose(primal - dual, a, atol=1e-14)
    np.testing.assert_allclose(cones.pairing(primal, dual, cone), 0, atol=1e-14)
    np.testing.assert_allclose(cones.violation(a, cone), np.abs(primal - a), atol=1e-14)
    assert inside(primal, cone).min() > -1e-14
    assert cone == ZERO or inside(dual, cone).min() > -1e-14


@pytest.mark.parametrize("cone", [NONNEGATIVE, CONE])
def test_a_linearised_cone_maps_slack_to_multiplier_and_finds_its_boundary(cone):
    rng = np.random.default_rng(1)
    slack, dual = (
        cones.spectral(complementarity.smooth_positive, a, jnp.full_like(a, 0.1), cone)
        for a in jnp.asarray(rng.normal(size=(2, 30, 3, 1)))
    )
    linear = complementarity.linearise(slack, dual, jnp.zeros((1, 1, 1)), cone)
    np.testing.assert_allclose(linear.weigh(slack), dual, rtol=1e-9)
    terms = linear.penalties(jnp.tile(jnp.eye(3)[None, :, :, None], (30, 1, 1, 1)))
    hessian = sum(np.einsum("kril,krl,krjl->kij", c, weight, c) for c, weight in terms)
    np.testing.assert_allclose(hessian @ slack, dual, rtol=1e-8)

    steps = jnp.asarray(rng.normal(size=(2, 30, 3, 1)))
    length = 1 / linear.inverse_step(*steps).max()
    margins = [inside(a + length * step, cone).min() for a, step in zip((slack, dual), steps, strict=True)]
    assert min(margins) == pytest.approx(0, abs=1e-10)


def test_the_presolved_program_has_the_same_solution():
    program, point = expansion(lj.problems.gear(steps=12), [0.1, 0.03, -0.2, 0.05])
    assert program.presolved == (0, 2, 3)
    assert presolve.reduced(lane(program))[0].state_size == 1
    small, whole = (
        solve_program(lj.ADMM(), p, Start(point, jnp.int32(RUNNING)), jnp.array(1e-9))
        for p in (program, dataclasses.replace(program, presolved=()))
    )
    assert small.status == whole.status == lj.Status.SOLVED
    assert small.errors.value == pytest.approx(float(whole.errors.value), rel=1e-8)
    np.testing.assert_allclose(small.point.states, whole.point.states, atol=1e-7)
    # The speed's later costates are not unique, as it rests on its bound.
    np.testing.assert_allclose(small.point.costates[0], whole.point.costates[0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(small.point.costates[:, 2:], whole.point.costates[:, 2:], atol=1e-6)


@pytest.mark.parametrize("solver", [lj.ADMM(), lj.ProjectedGradient()], ids=["default", "gradient"])
def test_verbose_prints_the_iterations(solver, capsys):
    solution = lj.solve(base(), 0.52, solver=solver, verbose=True)
    jax.effects_barrier()
    whole, control, heading, *lines = capsys.readouterr().out.splitlines()
    assert "quadratic" in whole and "Finite" in control
    assert heading.split() == ["method", "steps", "value", "primal", "dual", "gap"]
    steps, value = lines[-1].split()[-6:-4]
    assert lines[-1].endswith("SOLVED")
    assert (int(steps), float(value)) == (solution.iterations, pytest.approx(float(solution.value)))
