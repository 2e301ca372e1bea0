"""Reactors, tanks and populations."""

from .aerospace import COPS
from .statement import INF, Statement

MINTOC = "Sager, mintOC"


def batch_reactor():
    def dynamics(m, t, x, u):
        first, second = 4000 * m.exp(-2500 / u[0]) * x[0] ** 2, 620000 * m.exp(-5000 / u[0]) * x[1]
        return [-first, first - second]

    return Statement(
        *(MINTOC, dynamics, [1, 0], 1, 100),
        towards=[1, 0],
        control=[348],
        box=[(298, 398)],
        terminal=lambda m, x: -x[1],
    )


def fishing():
    def dynamics(m, t, x, u):
        return [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])]

    return Statement(
        *(MINTOC, dynamics, [0.5, 0.7], 12, 240),
        towards=[1, 1],
        control=[0.5],
        points=[[0], [1]],
        running=lambda m, x, u: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
    )


def egerstedt():
    def dynamics(m, t, x, u):
        first = -x[0] * u[0] + (x[0] + x[1]) * u[1] + (x[0] - x[1]) * u[2]
        return [first, (x[0] + 2 * x[1]) * u[0] + (x[0] - 2 * x[1]) * u[1] + (x[0] + x[1]) * u[2]]

    return Statement(
        *(MINTOC, dynamics, [0.5, 0.5], 1, 100),
        towards=[0.5, 0.5],
        control=[1 / 3] * 3,
        points=[[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        running=lambda m, x, u: x[0] ** 2 + x[1] ** 2,
        bounds={1: (0.4, INF)},
    )


def double_tank():
    return Statement(
        *(MINTOC, lambda m, t, x, u: [u[0] - m.sqrt(x[0]), m.sqrt(x[0]) - m.sqrt(x[1])], [2, 2], 10, 100),
        towards=[3, 3],
        control=[1.5],
        points=[[1], [2]],
        running=lambda m, x, u: 2 * (x[1] - 3) ** 2,
    )


def catalyst():
    def dynamics(m, t, x, u):
        exchange = u[0] * (10 * x[1] - x[0])
        return [exchange, -exchange - (1 - u[0]) * x[1]]

    return Statement(
        *(COPS, dynamics, [1, 0], 1, 100),
        towards=[1, 0],
        control=[0.5],
        box=[(0, 1)],
        terminal=lambda m, x: x[0] + x[1] - 1,
    )


def stirred_tank():
    """It has two local optima, near 0.133 and 0.244."""

    def dynamics(m, t, x, u):
        reaction = (x[1] + 0.5) * m.exp(25 * x[0] / (x[0] + 2))
        return [reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction]

    return Statement(
        *("Luus, Iterative Dynamic Programming", dynamics, [0.09, 0.09], 0.78, 78),
        towards=[0, 0],
        control=[2.5],
        box=[(0, 5)],
        running=lambda m, x, u: x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2,
    )


def protein():
    """A fed-batch reactor that secretes a protein."""

    def dynamics(m, t, x, u):
        sugar, dilution = x[3], u[0] / x[4]
        growth = 21.87 * sugar / ((sugar + 0.4) * (sugar + 62.5))
        expression = sugar * m.exp(-5 * sugar) / (0.1 + sugar)
        return [
            4.75 * growth / (0.12 + growth) * (x[1] - x[0]) - dilution * x[0],
            expression * x[2] - dilution * x[1],
            (growth - dilution) * x[2],
            -7.3 * growth * x[2] + dilution * (20 - sugar),
            u[0],
        ]

    return Statement(
        *("Park and Ramirez, 1988", dynamics, [0, 0, 1, 5, 1], 15, 300),
        towards=[2, 2, 2.5, 0.2, 14],
        control=[0.9],
        box=[(0, 2)],
        terminal=lambda m, x: -x[0] * x[4],
        bounds={3: (0, INF)},
    )


ALL = (batch_reactor, fishing, egerstedt, double_tank, catalyst, stirred_tank, protein)
