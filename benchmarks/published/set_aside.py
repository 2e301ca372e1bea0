"""Problems that no constant of the solver was tuned on, in their sources' units. A maximum is negated.

Those marked "after" have their source's model, with some numbers of our own.
"""

import numpy as np

from .statement import INF, PI, Statement, at, duration, linear_solve, lookup, where

LUUS = "Luus, Iterative Dynamic Programming"


def climb():
    """An interceptor climbs to 20 km in least time. Feet, slugs and seconds."""
    machs = [0, 0.4, 0.8, 0.9, 1.0, 1.2, 1.4, 1.6, 1.8]
    lift_slopes = [3.44, 3.44, 3.44, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44]
    least_drags = [0.013, 0.013, 0.013, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035]
    induced = [0.54, 0.54, 0.54, 0.75, 0.79, 0.78, 0.89, 0.93, 0.93]
    fit = [
        [30.21, -0.668, -6.877, 1.951, -0.1512],
        [-33.80, 3.347, 18.13, -5.865, 0.4757],
        [100.80, -77.56, 5.441, 2.864, -0.3355],
        [-78.99, 101.40, -30.28, 3.236, -0.1089],
        [18.74, -31.60, 12.04, -1.785, 0.09417],
    ]

    def dynamics(m, t, x, u):
        height, speed, path, mass = x[0], x[1], x[2], x[3]
        mach = speed / m.sqrt(1.244e6 - 8.57 * m.fmin(height, 36000))
        thrust = 1000 * sum(fit[i][j] * mach**i * (height / 1e4) ** j for i in range(5) for j in range(5))
        pressure = 0.5 * 0.00254 * m.exp(-height / 27300) * speed**2 * 530
        slope = lookup(m, mach, machs, lift_slopes)
        drag = lookup(m, mach, machs, least_drags) + lookup(m, mach, machs, induced) * slope * u[0] ** 2
        return [
            speed * m.sin(path),
            (thrust * m.cos(u[0]) - pressure * drag) / mass - 32.174 * m.sin(path),
            ((thrust * m.sin(u[0]) + pressure * slope * u[0]) / mass - 32.174 * m.cos(path)) / speed,
            -thrust / (32.174 * 1600),
        ]

    return Statement(
        *("after Bryson, Desai and Hoffman, 1969", dynamics, [0, 424.26, 0, 1305], 300, 60),
        towards=[65600, 968.1, 0, 1160],
        control=[0.03],
        box=[(-0.35, 0.35)],
        running=duration,
        bounds={0: (0, 69000), 1: (100, 2000), 2: (-1.4, 1.4)},
        ends=at(65600, 968.1, 0),
        final_time=(100, 600),
    )


def gears():
    """A car with five gears covers 1 km in least time. The controls are the gear's ratio and the pedal."""

    def dynamics(m, t, x, u):
        ratio, pedal, speed = 3.91 * u[0], u[1], x[1]
        turning, opened = ratio * speed / 0.302, 1 - m.exp(-3 * pedal)
        full, idle = -37.8 + 1.54 * turning - 0.0019 * turning**2, -34.9 - 0.04775 * turning
        force = ratio / 0.302 * (opened * full + (1 - opened) * idle)
        rolling = (9e-3 + 7.2e-5 * speed + 5.038848e-10 * speed**4) * 1239 * 9.81
        return [speed, (force - rolling - 0.5 * 0.3 * 1.2495 * 1.4379 * speed**2) / 1239]

    return Statement(
        *("after Gerdts, 2005", dynamics, [0, 5], 30, 60),
        towards=[1000, 45],
        control=[1.33, 0.5],
        points=[[3.91], [2.002], [1.33], [1.0], [0.805]],
        box=[(0, 1)],
        running=duration,
        ends={0: 1000},
        final_time=(5, 100),
    )


def lander():
    """A lunar lander with its engine off, throttled or full. The controls are the thrust and its angle."""

    def dynamics(m, t, x, u):
        push = u[0] / x[4]
        return [x[2], x[3], push * m.sin(u[1]), push * m.cos(u[1]) - 1.62, -u[0] / 3050]

    return Statement(
        *("after Klumpp, 1974", dynamics, [-7500, 2300, 150, -45, 8500], 100, 50),
        towards=[0, 0, 0, 0, 7700],
        control=[26000, -0.5],
        points=[[0], [26000], [43000]],
        box=[(-PI / 2, PI / 2)],
        terminal=lambda m, x: 8500 - x[4],
        bounds={1: (0, INF)},
        ends=at(0, 0, 0, 0),
        final_time=(30, 300),
    )


def penicillin():
    """A fed-batch fermenter. Grams, litres and hours."""

    def dynamics(m, t, x, u):
        cells, product, sugar, volume = x[0], x[1], x[2], x[3]
        growth = 0.11 * sugar / (0.006 * cells + sugar)
        making = 0.0055 * sugar / (0.0001 + sugar * (1 + 10 * sugar))
        upkeep, diluting = 0.029 * sugar / (0.0001 + sugar), u[0] / (500 * volume)
        return [
            (growth - diluting) * cells,
            making * cells - (0.01 + diluting) * product,
            -(growth / 0.47 + making / 1.2 + upkeep) * cells + diluting * (500 - sugar),
            u[0] / 500,
        ]

    return Statement(
        *("after Lim, Tayeb, Modak and Bonte, 1986", dynamics, [1.5, 0, 10, 7], 30, 100),
        towards=[25, 0.5, 10, 8],
        control=[20],
        box=[(0, 50)],
        terminal=lambda m, x: -x[1] * x[3],
        bounds={0: (0, 40), 2: (2, 25), 3: (0, 10)},
    )


def ethanol():
    """A fed-batch fermenter. Grams, litres and hours."""

    def dynamics(m, t, x, u):
        cells, sugar, product, diluting = x[0], x[1], x[2], u[0] / x[3]
        growth = 0.408 / (1 + product / 16) * sugar / (0.22 + sugar)
        making = 1 / (1 + product / 71.5) * sugar / (0.44 + sugar)
        return [
            (growth - diluting) * cells,
            -10 * growth * cells + diluting * (150 - sugar),
            making * cells - diluting * product,
            u[0],
        ]

    return Statement(
        *("after Chen and Hwang, 1990", dynamics, [1, 150, 0, 10], 54, 200),
        towards=[15, 10, 100, 200],
        control=[3.5],
        box=[(0, 12)],
        terminal=lambda m, x: -x[2] * x[3],
        bounds={1: (2, INF), 3: (0, 200)},
    )


def van_de_vusse():
    """A cooled reactor moves to its best steady state. Moles, litres, °C, kJ and hours."""

    def dynamics(m, t, x, u):
        a, b, inside, jacket = x[0], x[1], x[2], x[3]
        first = 1.287e12 * m.exp(-9758.3 / (inside + 273.15))
        third = 9.043e9 * m.exp(-8560 / (inside + 273.15))
        heat = (4.2 * first * a - 11 * first * b - 41.85 * third * a**2) / (0.9342 * 3.01)
        exchange = 4032 * 0.215 * (jacket - inside)
        return [
            u[0] * (5.1 - a) - first * a - third * a**2,
            -u[0] * b + first * (a - b),
            u[0] * (104.9 - inside) - heat + exchange / (0.9342 * 3.01 * 10),
            (u[1] - exchange) / 10,
        ]

    def running(m, x, u):
        weights, steady = (0.2, 1, 0.5, 0.2), (2.1402, 1.0903, 114.19, 112.91)
        off = sum(w * (x[i] - s) ** 2 for i, (w, s) in enumerate(zip(weights, steady, strict=True)))
        return off + 0.5 * (u[0] - 14.19) ** 2 + 5e-7 * (u[1] + 1113.5) ** 2

    return Statement(
        *("Chen, Kremling and Allgöwer, 1995", dynamics, [1, 0.5, 100, 100], 1500 / 3600, 75),
        towards=[2.14, 1.09, 114.2, 112.9],
        control=[14.19, -1113.5],
        box=[(3, 35), (-9000, 0)],
        running=running,
    )


def chemotherapy():
    """The drug acts only above a threshold. The first state is the logarithm by which the tumour is small."""

    def dynamics(m, t, x, u):
        return [-9.9e-4 * x[0] + 8.4e-3 * m.fmax(x[1] - 10, 0), u[0] - 0.27 * x[1], x[1]]

    return Statement(
        *("after Martin, 1992", dynamics, [np.log(100), 0, 0], 84, 84),
        towards=[15, 30, 1100],
        control=[4],
        box=[(0, 50)],
        terminal=lambda m, x: -x[0],
        bounds={1: (0, 50), 2: (0, 1100)},
        clearance=lambda m, t, x: [x[0] - np.log(100) * 2 ** (t / 84 - 0.5)],
    )


def angiogenesis():
    """A tumour is starved of its vessels with a limited dose. Cubic millimetres and days."""

    def dynamics(m, t, x, u):
        tumour, vessels = x[0], x[1]
        support = 5.85 - 0.02 - 0.00873 * tumour ** (2 / 3) - 0.15 * u[0]
        return [-0.084 * tumour * m.log(tumour / vessels), vessels * support, u[0]]

    return Statement(
        *("Ledzewicz and Schättler, 2008", dynamics, [8628.8, 4314.4, 0], 1, 80),
        towards=[8000, 4314.4, 15],
        control=[37.5],
        box=[(0, 75)],
        terminal=lambda m, x: x[0],
        bounds={0: (0.1, INF), 1: (0.1, INF)},
        ends={2: (0, 15)},
        final_time=(0.1, 5),
    )


def train():
    """A train crosses a hill on time, with the least work. Braking returns none. Newtons and joules."""

    def dynamics(m, t, x, u):
        gradient = lookup(m, x[0], [0, 2000, 3000, 5000, 6000, 8000, 9000], [0, 0, 12, 12, -10, -10, 0])
        resistance = 3900 + 70 * x[1] + 8.5 * x[1] ** 2
        return [x[1], (u[0] - resistance) / 4.1e5 - 9.81e-3 * gradient]

    return Statement(
        *("after Howlett and Pudney, 1995", dynamics, [0, 0], 420, 84),
        towards=lambda s: [10000 * s, 24],
        control=[2e4],
        box=[(-2.5e5, 2.1e5)],
        running=lambda m, x, u: m.fmax(u[0], 0) * x[1],
        mixed=lambda m, x, u: [3e6 - u[0] * x[1]],
        bounds={1: (0, 38.9)},
        ends=at(10000, 0),
    )


def reorientation():
    """A satellite turns by 150° in least time. The states are a quaternion and the body's rates."""
    inertia, half = (5621, 4547, 2364), np.radians(75)

    def dynamics(m, t, x, u):
        a, b, c, d, p, q, r = (x[i] for i in range(7))
        return [
            (p * d - q * c + r * b) / 2,
            (p * c + q * d - r * a) / 2,
            (-p * b + q * a + r * d) / 2,
            (-p * a - q * b - r * c) / 2,
            (u[0] - (inertia[2] - inertia[1]) * q * r) / inertia[0],
            (u[1] - (inertia[0] - inertia[2]) * p * r) / inertia[1],
            (u[2] - (inertia[1] - inertia[0]) * p * q) / inertia[2],
        ]

    return Statement(
        *("Fleming, Sekhavat and Ross, 2010", dynamics, [0, 0, 0, 1, 0, 0, 0], 30, 60),
        towards=[np.sin(half), 0, 0, np.cos(half), 0, 0, 0],
        control=[10, 10, 10],
        box=[(-50, 50)] * 3,
        running=duration,
        ends={0: np.sin(half), 1: 0, 2: 0, 4: 0, 5: 0, 6: 0},
        final_time=(5, 100),
    )


def acrobot():
    """Two links swing up, with a motor at the elbow alone."""

    def dynamics(m, t, x, u):
        c, s = m.cos(x[1]), m.sin(x[1])
        mass = [[2.663 + 2 * c, 1.33 + c], [1.33 + c, 1.33]]
        hanging = 9.8 * m.sin(x[0] + x[1])
        forces = [
            s * x[3] * (2 * x[2] + x[3]) - 14.7 * m.sin(x[0]) - hanging,
            u[0] - s * x[2] ** 2 - hanging,
        ]
        accelerations = linear_solve(m, mass, forces)
        return [x[2], x[3], accelerations[0], accelerations[1]]

    return Statement(
        *("after Spong, 1995", dynamics, [0, 0, 0, 0], 4, 100),
        towards=[PI, 0, 0, 0],
        control=[0],
        box=[(-20, 20)],
        running=lambda m, x, u: u[0] ** 2,
        ends=at(PI, 0, 0, 0),
    )


def four_tanks():
    """Two pumps move four levels, at the setting with a zero in the right half-plane. Centimetres, volts."""

    def dynamics(m, t, x, u):
        outlets = (0.071, 0.057, 0.071, 0.057)
        flows = [area * m.sqrt(2 * 981 * m.fmax(x[i], 1e-3)) for i, area in enumerate(outlets)]
        return [
            (flows[2] - flows[0] + 0.43 * 3.14 * u[0]) / 28,
            (flows[3] - flows[1] + 0.34 * 3.29 * u[1]) / 32,
            (0.66 * 3.29 * u[1] - flows[2]) / 28,
            (0.57 * 3.14 * u[0] - flows[3]) / 32,
        ]

    return Statement(
        *("after Johansson, 2000", dynamics, [12.6, 13, 4.8, 4.9], 900, 90),
        towards=[15, 10, 8, 2],
        control=[3.15, 3.15],
        box=[(0, 10)] * 2,
        running=lambda m, x, u: (x[0] - 15) ** 2 + (x[1] - 10) ** 2 + 0.01 * (u[0] ** 2 + u[1] ** 2),
        bounds=at(*[(0.5, 20)] * 4),
    )


def vaccination():
    """An epidemic, with a limited supply of vaccine. Persons and years."""

    def dynamics(m, t, x, u):
        open_to_it, exposed, ill, everyone = x[0], x[1], x[2], x[3]
        infections = 0.001 * open_to_it * ill
        return [
            0.525 * everyone - (0.5 + u[0]) * open_to_it - infections,
            infections - exposed,
            0.5 * exposed - 0.8 * ill,
            0.025 * everyone - 0.2 * ill,
        ]

    return Statement(
        *("Biswas, Paiva and de Pinho, 2014", dynamics, [1000, 100, 50, 1165], 20, 100),
        towards=[1000, 100, 50, 1400],
        control=[0.1],
        box=[(0, 1)],
        running=lambda m, x, u: 0.1 * x[2] + u[0] ** 2,
        mixed=lambda m, x, u: [125 - u[0] * x[0]],
    )


def oil_shale():
    """The temperature of a retort, in kelvins, for the most bitumen. Minutes."""
    laws = [(8.86, 20300), (24.25, 37400), (23.67, 33800), (18.75, 28200), (20.70, 31000)]

    def dynamics(m, t, x, u):
        k = [m.exp(logarithm - energy / (1.9872 * u[0])) for logarithm, energy in laws]
        both = x[0] * x[1]
        return [-k[0] * x[0] - (k[2] + k[3] + k[4]) * both, k[0] * x[0] - k[1] * x[1] + k[2] * both]

    return Statement(
        *(LUUS, dynamics, [1, 0], 8, 60),
        towards=[0.3, 0.35],
        control=[723],
        box=[(698.15, 748.15)],
        terminal=lambda m, x: -x[1],
        final_time=(1, 20),
    )


def windshear():
    """An airliner aborts its landing in a downburst, and keeps high. Feet, pounds and seconds."""

    def dynamics(m, t, x, u):
        along, height, speed, path, attack = (x[i] for i in range(5))
        thrust = m.fmin(0.3825 + 0.2 * t, 1) * (44560 - 23.98 * speed + 0.01442 * speed**2)
        pressure = 0.5 * 0.002203 * 1560 * speed**2
        drag = pressure * (0.1552 + 0.12369 * attack + 2.4203 * attack**2)
        lift = 0.7125 + 6.0877 * attack - where(m, attack > 0.2094, 9.0277 * (attack - 0.2094) ** 2, 0)
        phase = (along - 2300) / 1300
        tail, down = 50 * m.tanh(phase), -0.051 * height * m.exp(-(phase**2))
        forwards, upwards = speed * m.cos(path) + tail, speed * m.sin(path) + down
        gust = 50 / 1300 / m.cosh(phase) ** 2 * forwards
        sink = -0.051 * m.exp(-(phase**2)) * upwards - 2 * phase / 1300 * down * forwards
        mass, tilt = 150000 / 32.172, attack + 0.03491
        return [
            forwards,
            upwards,
            (thrust * m.cos(tilt) - drag) / mass - (32.172 + sink) * m.sin(path) - gust * m.cos(path),
            ((thrust * m.sin(tilt) + pressure * lift) / mass - (32.172 + sink) * m.cos(path)) / speed
            + gust * m.sin(path) / speed,
            u[0],
        ]

    return Statement(
        *("after Bulirsch, Montrone and Pesch, 1991", dynamics, [0, 600, 239.7, -0.03925, 0.1283], 40, 80),
        towards=[9000, 800, 239.7, 0.1297, 0.1283],
        control=[0],
        box=[(-0.05236, 0.05236)],
        running=lambda m, x, u: (1000 - x[1]) ** 6,
        bounds={4: (-0.3002, 0.3002)},
        ends={3: 0.1297},
    )


ALL = (
    *(climb, gears, lander, penicillin, ethanol, van_de_vusse, chemotherapy, angiogenesis),
    *(train, reorientation, acrobot, four_tanks, vaccination, oil_shale, windshear),
)
