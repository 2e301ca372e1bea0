"""A rocket with tables and an estimation through a loop, beside IPOPT; and the plan of a car with a turbo."""

import engineered
import jax
import numpy as np
from harness.page import Run, duration, table
from harness.processes import measure
from harness.timing import best_time, timed
from published.statement import Statement

import laxjax as lj

PACKAGES = ("casadi",)
# The widths of IPOPT's roundings, in mean distances between knots.
_WIDTHS = (0.1, 0.03, 0.01, 0.001)


def by_laxjax(name: str) -> tuple[float, int | str, float, float]:
    """The value, the steps, and the times of a later call and of the first."""
    arguments, call = getattr(engineered, name)(), lj.plan if name == "turbo" else lj.solve
    _, first = timed(lambda: jax.block_until_ready(call(*arguments)))
    found, seconds = best_time(lambda: jax.block_until_ready(call(*arguments)))
    assert found.ok, found.message
    return (
        *((float(found.cost), "") if name == "turbo" else (float(found.value), int(found.iterations))),
        seconds,
        first,
    )


def _rounded_rocket(share: float) -> Statement:
    def dynamics(m, t, x, u):
        def lookup(z, knots, values):
            changes = np.diff(np.pad(np.diff(values) / np.diff(knots), 1))
            width = share * np.diff(knots).mean()
            hinges = ((z - knot + m.sqrt((z - knot) ** 2 + width**2)) / 2 for knot in knots.tolist())
            return values[0] + sum(
                hinge * change for hinge, change in zip(hinges, changes.tolist(), strict=True)
            )

        return engineered.rocket_rates(lookup, x, u[0])

    return Statement(
        *("", dynamics, [0, 0, 20], 50, 50),
        towards=[0, 0, 20],
        control=[750],
        box=[(0, 1500)],
        terminal=lambda m, x: -x[0],
        bounds={2: (10, np.inf)},
    )


def tables_by_ipopt() -> tuple[float, int, float]:
    from peers.shooting import Shooting

    peers = [Shooting(_rounded_rocket(share), "ipopt") for share in _WIDTHS]

    def in_turn() -> tuple[float, int]:
        start, steps = peers[0].start(guessed=False), 0
        for peer in peers:
            answer = peer.solve(start)
            start, steps = answer.variables, steps + answer.steps
        return answer.value, steps

    found, seconds = best_time(in_turn)
    return *found, seconds


def estimation_by_ipopt() -> tuple[float, int, float]:
    import casadi as ca

    states, controls, samples = ca.SX.sym("x", 9, 11), ca.SX.sym("u", 2, 10), engineered.disc_samples().T
    cost = ca.sumsqr(states[:3, :-1] - samples[:3]) + 20 * ca.sumsqr(controls - samples[3:])
    cost += 1e-4 * ca.sumsqr(states[:8, 0]) + (states[8, 0] - 1e-4) ** 2
    defects = []
    for k in range(10):
        x = states[:, k]
        for _ in range(10):
            x = engineered.disc_substep(lambda parts: ca.vertcat(*parts), x, controls[:, k])
        defects.append(x - states[:, k + 1])
    program = {"x": ca.veccat(states, controls), "f": cost, "g": ca.vertcat(*defects)}
    solver = ca.nlpsol(
        "peer", "ipopt", program, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    )

    def for_all(state: list[float], control: float) -> np.ndarray:
        return np.r_[np.tile(state, 11), np.full(20, control)]

    limits = [np.inf] * 3 + [6] * 3 + [np.inf] * 2
    lower, upper = for_all([*np.negative(limits), 1e-5], -5), for_all([*limits, 1e-3], 5)
    found, seconds = best_time(
        lambda: solver(x0=for_all([0] * 8 + [1e-4], 0), lbx=lower, ubx=upper, lbg=0, ubg=0)
    )
    assert solver.stats()["success"]
    return float(found["f"]), solver.stats()["iter_count"], seconds


def report(run: Run) -> str:
    peers = {"tables": tables_by_ipopt, "estimation": estimation_by_ipopt, "turbo": None}
    rows = []
    for name in ["estimation"] if run.quick else peers:
        value, steps, seconds, first = measure(by_laxjax, name)
        rows.append([name, f"{value:.7g}", steps, duration(seconds), duration(first), "", "", ""])
        if peers[name] is not None:
            value, steps, seconds = measure(peers[name])
            rows[-1][-3:] = f"{value:.7g}", steps, duration(seconds)
    return table(("Problem", "laxjax", "Steps", "Time", "First call", "IPOPT", "Steps", "Time"), rows)
