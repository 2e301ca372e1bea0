"""Robots, vehicles and oscillators."""

import numpy as np

from .aerospace import BETTS, COPS
from .statement import INF, PI, Statement, at, duration


def brachistochrone():
    def dynamics(m, t, x, u):
        return [x[2] * m.sin(u[0]), -x[2] * m.cos(u[0]), 9.80665 * m.cos(u[0])]

    return Statement(
        *("Bryson and Ho, with the numbers of the example in Dymos", dynamics, [0, 10, 0], 2, 50),
        towards=[10, 5, 9.9],
        control=[1],
        box=[np.radians([0.01, 179.9])],
        running=duration,
        ends=at(10, 5),
        final_time=(0.5, 10),
    )


def pendulum():
    def dynamics(m, t, x, u):
        return [x[1], (u[0] - 0.1 * x[1] - 4.905 * m.sin(x[0])) / 0.25]

    return Statement(
        *("Tedrake, Underactuated Robotics", dynamics, [0, 0], 4, 80),
        towards=[PI, 0],
        control=[0],
        box=[(-3, 3)],
        running=lambda m, x, u: 10 * u[0] ** 2,
        ends=at(PI, 0),
    )


def cart_pole():
    def dynamics(m, t, x, u):
        sine, cosine = m.sin(x[1]), m.cos(x[1])
        mass, force = 1 + 0.3 * sine**2, u[0] + 0.15 * sine * x[3] ** 2
        swing = -(force * cosine + 1.3 * 9.81 * sine) / (0.5 * mass)
        return [x[2], x[3], (force + 0.3 * 9.81 * cosine * sine) / mass, swing]

    return Statement(
        *("Kelly, 2017", dynamics, [0] * 4, 2, 50),
        towards=[1, PI, 0, 0],
        control=[0],
        box=[(-20, 20)],
        running=lambda m, x, u: u[0] ** 2,
        bounds=at((-2, 2)),
        ends=at(1, PI, 0, 0),
    )


def quadrotor():
    def dynamics(m, t, x, u):
        (sr, sp, sy), (cr, cp, cy) = ([f(x[i]) for i in (3, 4, 5)] for f in (m.sin, m.cos))
        a, b, c = x[9], x[10], x[11]
        lift, swing = (u[0] + u[1] + u[2] + u[3]) / 0.5, b * sr + c * cr
        return [
            *(x[6], x[7], x[8]),
            *(a + swing * sp / cp, b * cr - c * sr, swing / cp),
            *(lift * (cy * sp * cr + sy * sr), lift * (sy * sp * cr - cy * sr), lift * cp * cr - 9.81),
            (0.175 * (u[1] - u[3]) - 0.0017 * b * c) / 0.0023,
            (0.175 * (u[2] - u[0]) + 0.0017 * a * c) / 0.0023,
            0.0245 * (u[0] - u[1] + u[2] - u[3]) / 0.004,
        ]

    goal, hover = [3, 2, 1] + [0] * 9, 0.5 * 9.81 / 4

    def running(m, x, u):
        return 0.1 * sum((x[i] - goal[i]) ** 2 for i in range(12)) + sum(
            (u[i] - hover) ** 2 for i in range(4)
        )

    return Statement(
        *("after Mellinger and Kumar, 2011", dynamics, [0] * 12, 2.5, 50),
        towards=goal,
        control=[hover] * 4,
        box=[(0, 3)] * 4,
        running=running,
        bounds={3: (-0.6, 0.6), 4: (-0.6, 0.6)},
        ends=at(*goal),
    )


def robot_arm():
    def dynamics(m, t, x, u):
        inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
        return [x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * m.sin(x[2]) ** 2), u[2] / inertia]

    end = [4.5, 2 * PI / 3, PI / 4, 0, 0, 0]
    return Statement(
        *(COPS, dynamics, [4.5, 0, PI / 4, 0, 0, 0], 10, 100),
        towards=end,
        control=[0] * 3,
        box=[(-1, 1)] * 3,
        running=duration,
        bounds=at((0, 5), (-PI, PI), (0, PI)),
        ends=at(*end),
        final_time=(1, 30),
    )


def chain():
    """A chain of length 4 hangs between two heights."""
    return Statement(
        *(COPS, lambda m, t, x, u: [u[0], m.sqrt(1 + u[0] ** 2)], [1, 0], 1, 100),
        towards=[3, 4],
        control=[2],
        box=[(-INF, INF)],
        running=lambda m, x, u: x[0] * m.sqrt(1 + u[0] ** 2),
        ends=at(3, 4),
    )


def crane():
    def dynamics(m, t, x, u):
        sway = -(u[0] + 27.0756 * x[2] + 2 * x[4] * x[5]) / x[1]
        return [9 * x[3], 9 * x[4], 9 * x[5], 9 * (u[0] + 17.2656 * x[2]), 9 * u[1], 9 * sway]

    end = [10, 14, 0, 2.5, 0, 0]
    return Statement(
        *("Sakawa and Shindo, 1982", dynamics, [0, 22, 0, 0, -1, 0], 1, 100),
        towards=end,
        control=[0, 0],
        box=[(-2.83374, 2.83374), (-0.80865, 0.71265)],
        running=lambda m, x, u: 4.5 * (x[2] ** 2 + x[5] ** 2),
        bounds={3: (-2.5, 2.5), 4: (-1, 1)},
        ends=at(*end),
    )


def electric_car():
    def dynamics(m, t, x, u):
        torque = 0.27 * x[0] - 0.033 * (73.575 + 0.5172 * (0.033 * x[1]) ** 2)
        return [(150 * u[0] - 0.03 * x[0] - 0.27 * x[1]) / 0.05, torque / (250 * 0.033**2), 0.033 * x[1]]

    return Statement(
        *("Sager, mintOC", dynamics, [0] * 3, 10, 500),
        towards=[0, 0, 100],
        control=[0],
        points=[[-1], [1]],
        running=lambda m, x, u: 150 * u[0] * x[0] + 0.05 * x[0] ** 2,
        bounds=at((-150, 150)),
        ends={2: 100},
    )


def obstacle():
    return Statement(
        *("after Dubins, 1957", lambda m, t, x, u: [m.cos(x[2]), m.sin(x[2]), u[0]], [0] * 3, 6, 60),
        towards=lambda s: [6 * s, np.sin(PI * s), 0],
        control=[0],
        points=[[-1], [0], [1]],
        running=lambda m, x, u: 0.1 * u[0] ** 2,
        terminal=lambda m, x: (x[0] - 6) ** 2 + x[1] ** 2,
        clearance=lambda m, t, x: [(x[0] - 3) ** 2 + (x[1] + 0.3) ** 2 - 1],
    )


def rayleigh():
    def dynamics(m, t, x, u):
        return [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]]

    return Statement(
        *(BETTS, dynamics, [-5, -5], 4.5, 100),
        towards=[0, 0],
        control=[0],
        box=[(-INF, INF)],
        running=lambda m, x, u: u[0] ** 2 + x[0] ** 2,
        mixed=lambda m, x, u: [-u[0] - x[0] / 6],
    )


def van_der_pol():
    def dynamics(m, t, x, u):
        return [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]

    return Statement(
        *("Vassiliadis, Sargent and Pantelides, 1994", dynamics, [0, 1], 5, 100),
        towards=[0, 0],
        control=[0],
        box=[(-0.3, 1)],
        running=lambda m, x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
        bounds=at((-0.4, INF)),
    )


def hypersensitive():
    return Statement(
        *("Rao and Mease, 2000", lambda m, t, x, u: [u[0] - x[0] ** 3], [1], 25, 250),
        towards=[1.5],
        control=[0],
        box=[(-INF, INF)],
        running=lambda m, x, u: x[0] ** 2 + u[0] ** 2,
        ends=at(1.5),
    )


ALL = (
    *(brachistochrone, pendulum, cart_pole, quadrotor, robot_arm, chain),
    *(crane, electric_car, obstacle, rayleigh, van_der_pol, hypersensitive),
)
