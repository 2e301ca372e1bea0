"""Rockets, aircraft and spacecraft. A maximum is negated."""

import itertools

import numpy as np

from .statement import INF, PI, Statement, at, duration

COPS = "Dolan, Moré and Munson, COPS 3"
BETTS = "Betts, Practical Methods for Optimal Control"
BRYSON = "Bryson and Ho, Applied Optimal Control"


def goddard():
    def dynamics(m, t, x, u):
        drag = 310 * x[1] ** 2 * m.exp(-500 * (x[0] - 1))
        return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * u[0]]

    return Statement(
        *(COPS, dynamics, [1, 0, 1], 1, 100),
        towards=lambda s: [1, s * (1 - s), 1 - 0.4 * s],
        control=[1.75],
        box=[(0, 3.5)],
        terminal=lambda m, x: -x[0],
        bounds=at((1, INF), (0, INF), (0.6, 1)),
        ends={2: 0.6},
        final_time=(0.01, 2),
    )


def steering():
    def dynamics(m, t, x, u):
        return [x[2], x[3], 100 * m.cos(u[0]), 100 * m.sin(u[0])]

    return Statement(
        *(COPS, dynamics, [0] * 4, 1, 100),
        towards=[0, 5, 45, 0],
        control=[0],
        box=[(-PI / 2, PI / 2)],
        running=duration,
        ends={1: 5, 2: 45, 3: 0},
        final_time=(0.01, 10),
    )


def glider():
    def dynamics(m, t, x, u):
        distance = (x[0] / 100 - 2.5) ** 2
        climb = x[3] - 2.5 * (1 - distance) * m.exp(-distance)
        force = 0.5 * 1.13 * 14 * m.sqrt(x[2] ** 2 + climb**2) / 100
        drag = 0.034 + 0.069662 * u[0] ** 2
        return [
            x[2],
            x[3],
            -force * (u[0] * climb + drag * x[2]),
            force * (u[0] * x[2] - drag * climb) - 9.81,
        ]

    return Statement(
        *(COPS, dynamics, [0, 1000, 13.23, -1.288], 100, 200),
        towards=[1250, 900, 13.23, -1.288],
        control=[0.7],
        box=[(0, 1.4)],
        terminal=lambda m, x: -x[0],
        bounds={0: (0, INF), 2: (0, INF)},
        ends={1: 900, 2: 13.23, 3: -1.288},
        final_time=(50, 200),
    )


def f8():
    def dynamics(m, t, x, u):
        a, b, c, w = x[0], x[1], x[2], u[0]
        da = -0.877 * a + c - 0.088 * a * c + 0.47 * a**2 - 0.019 * b**2 - a**2 * c + 3.846 * a**3
        dc = -4.208 * a - 0.396 * c - 0.47 * a**2 - 3.564 * a**3
        da += -0.215 * w + 0.28 * a**2 * w + 0.47 * a * w**2 + 0.63 * w**3
        dc += -20.967 * w + 6.265 * a**2 * w + 46 * a * w**2 + 61.4 * w**3
        return [da, c, dc]

    return Statement(
        *("Sager, mintOC", dynamics, [0.4655, 0, 0], 5, 100),
        towards=[0, 0, 0],
        control=[0],
        points=[[-0.05236], [0.05236]],
        running=duration,
        ends=at(0, 0, 0),
        final_time=(1, 10),
    )


def mars():
    def dynamics(m, t, x, u):
        push = u[0] / x[6]
        return [x[3], x[4], x[5], push * u[1] - 3.7114, push * u[2], push * u[3], -5.0863e-4 * u[0]]

    return Statement(
        *("Açıkmeşe and Ploen, 2007", dynamics, [1500, 0, 2000, -75, 0, 100, 1905], 81, 81),
        towards=[0] * 6 + [1505],
        control=[9000, 1, 0, 0],
        box=[(4971.8, 13258.2)],
        unit=3,
        terminal=lambda m, x: 1905 - x[6],
        bounds={6: (1505, INF)},
        ends=at(*[0] * 6),
        cone=np.radians(86),
    )


def docking():
    """At most four of twelve thrusters are on."""
    signs, spin = list(itertools.product([1, -1], repeat=2)), 2 * PI / 60
    axes = [[0.492404 * a, 0.642788 * b, 0.586824] for a, b in signs]
    axes += [[0.433013 * a, 0.5 * b, -0.75] for a, b in signs]
    axes += [[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]

    def dynamics(m, t, x, u):
        push = [sum(axis[i] * u[j] for j, axis in enumerate(axes) if axis[i]) for i in range(3)]
        frame = [spin**2 * x[0] + 2 * spin * x[4], spin**2 * x[1] - 2 * spin * x[3], 0]
        return [x[3], x[4], x[5], *(a + b for a, b in zip(frame, push, strict=True))]

    return Statement(
        *("Malyuta, Szmuk and Açıkmeşe, 2019", dynamics, [5, 5, 100, 0, 0, 0], 150, 100),
        towards=[0, 0, 0, 0, 0, -0.01],
        control=[0] * 12,
        points=[on for on in itertools.product([0, 0.01], repeat=12) if np.count_nonzero(on) <= 4],
        running=duration,
        ends=at(0, 0, 0, 0, 0, -0.01),
        final_time=(50, 300),
    )


def orbit_raising():
    def dynamics(m, t, x, u):
        push = 0.1405 / (1 - 0.0749 * t)
        radial = x[2] ** 2 / x[0] - 1 / x[0] ** 2 + push * m.sin(u[0])
        return [x[1], radial, -x[1] * x[2] / x[0] + push * m.cos(u[0])]

    return Statement(
        *(BRYSON, dynamics, [1, 0, 1], 3.32, 100),
        towards=[1.5, 0, 0.8],
        control=[PI],
        box=[(0, 2 * PI)],
        terminal=lambda m, x: -x[0],
        ends={1: 0},
        arrival=lambda m, x: [x[2] ** 2 * x[0] - 1],
    )


def shuttle():
    """The greatest crossrange of a re-entry, in feet and seconds. The controls are two angles."""

    def dynamics(m, t, x, u):
        speed, latitude, slope, heading, degrees = x[2], x[1], x[3], x[4], u[0] * 180 / PI
        radius = 20902900 + x[0]
        gravity = 0.14076539e17 / radius**2
        pressure = 0.5 * 0.002378 * m.exp(-x[0] / 23800) * 2690 * speed**2 / (203000 / 32.174)
        lift = pressure * (-0.20704 + 0.029244 * degrees)
        drag = pressure * (0.07854 - 0.61592e-2 * degrees + 0.621408e-3 * degrees**2)
        turn = speed / radius * m.cos(slope)
        return [
            speed * m.sin(slope),
            turn * m.cos(heading),
            -drag - gravity * m.sin(slope),
            (lift * m.cos(u[1]) - gravity * m.cos(slope)) / speed + turn,
            lift * m.sin(u[1]) / (speed * m.cos(slope)) + turn * m.sin(heading) * m.tan(latitude),
        ]

    most, last_slope = np.radians(89), np.radians(-5)
    return Statement(
        *(BETTS, dynamics, [260000, 0, 25600, np.radians(-1), PI / 2], 2000, 100),
        towards=[80000, 0.5, 2500, last_slope, 0],
        control=[0.3, -0.7],
        box=[(0, PI / 4), (-most, np.radians(1))],
        terminal=lambda m, x: -x[1],
        bounds=at((0, INF), (-most, most), (1, INF), (-most, most)),
        ends={0: 80000, 2: 2500, 3: last_slope},
        final_time=(1000, 3000),
    )


def free_flyer():
    def dynamics(m, t, x, u):
        left, right = u[0] - u[1], u[2] - u[3]
        push = left + right
        return [x[3], x[4], x[5], push * m.cos(x[2]), push * m.sin(x[2]), 0.2 * (left - right)]

    return Statement(
        *("Sakawa, 1999", dynamics, [-10, -10, PI / 2, 0, 0, 0], 12, 100),
        towards=[0] * 6,
        control=[0.5] * 4,
        box=[(0, 1)] * 4,
        running=lambda m, x, u: u[0] + u[1] + u[2] + u[3],
        ends=at(*[0] * 6),
    )


def moon_lander():
    return Statement(
        *(
            "Meditch, 1964",
            lambda m, t, x, u: [x[1], u[0] / x[2] - 1, -u[0] / 2.349],
            [1, -0.783, 1],
            1.5,
            60,
        ),
        towards=[0, 0, 0.4],
        control=[0.6],
        box=[(0, 1.227)],
        terminal=lambda m, x: -x[2],
        bounds={0: (0, INF), 2: (0.01, INF)},
        ends=at(0, 0),
        final_time=(0.1, 5),
    )


def zermelo():
    def dynamics(m, t, x, u):
        return [m.cos(u[0]) - x[1], m.sin(u[0])]

    return Statement(
        *(BRYSON, dynamics, [3.66, -1.86], 5, 60),
        towards=[0, 0],
        control=[2.5],
        box=[(0, 2 * PI)],
        running=duration,
        ends=at(0, 0),
        final_time=(1, 20),
    )


ALL = (goddard, steering, glider, f8, mars, docking, orbit_raising, shuttle, free_flyer, moon_lander, zermelo)
