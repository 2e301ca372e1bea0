"""A published problem by multiple shooting in CasADi, for IPOPT or Fatrop, with exact Hessians."""

import contextlib
import tempfile
from typing import NamedTuple

import casadi as ca
import numpy as np
from published.statement import Statement, sides


class Answer(NamedTuple):
    #: NaN if the solver failed.
    value: float
    steps: int
    states: np.ndarray
    #: All of them, as a start for another solve.
    variables: np.ndarray


def _relaxed(s: Statement):
    """The control's variables, their bounds and guess, the controls that they mix, and rows on them."""
    if s.points is None:
        lower, upper = np.transpose([*s.box, *[(-np.inf, np.inf)] * s.unit])
        v = ca.SX.sym("u", len(lower))
        rows = [(ca.sumsqr(v[len(s.box) :]), 1, 1)] if s.unit else []
        return v, lower, upper, np.array(s.control, float), [(1, v)], rows
    points = np.array(s.points, float)
    if len(points) > points.shape[1] + 2 and not s.box:
        # Thrusters that enter affinely: their hull is a box and a sum.
        v, most = ca.SX.sym("u", points.shape[1]), points.max(0)
        return v, 0 * most, most, np.array(s.control, float), [(1, v)], [(ca.sum1(v), 0, points.sum(1).max())]
    count = len(points) - 1
    # The modes share the continuous part of the control, as in partial outer convexification.
    w, shared = ca.SX.sym("w", count), ca.SX.sym("u", len(s.box))
    controls = [[*point, *ca.vertsplit(shared)] for point in points.tolist()]
    mixture = list(zip([1 - ca.sum1(w), *ca.vertsplit(w)], controls, strict=True))
    rows = [(ca.sum1(w), -np.inf, 1)] if count > 1 else []
    lower, upper = np.transpose([*[(0, 1)] * count, *s.box])
    guess = np.r_[np.full(count, 1 / len(points)), s.control[points.shape[1] :]]
    return ca.vertcat(w, shared), lower, upper, guess, mixture, rows


class Shooting:
    """The variables are ordered by stage, and a free duration is a constant state, as Fatrop needs."""

    def __init__(self, s: Statement, solver: str, tol: float = 1e-8, compiled: bool = False):
        self.statement, self.n = s, len(s.x0)
        v, lower, upper, self.control, mixture, control_rows = _relaxed(s)
        bounded = np.isfinite(lower) & np.isfinite(upper)
        self.middle = self.control if s.points else np.where(bounded, [lower, upper], 0).mean(0)
        if s.unit:
            self.middle[-s.unit :] = self.control[-s.unit :]
        size = self.n + bool(s.final_time)
        x, k = ca.SX.sym("x", size), ca.SX.sym("k")
        dt = (x[-1] if s.final_time else s.horizon) / s.steps

        def field(t, y):
            rates = (w * ca.vertcat(*s.dynamics(ca, t, y, u), s.running(ca, y, u)) for w, u in mixture)
            return sum(rates)

        slopes = [field(k * dt, x)]
        for share in (0.5, 0.5, 1):
            slopes.append(field((k + share) * dt, x[: self.n] + share * dt * slopes[-1][:-1]))
        change = dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        following = ca.vertcat(x[: self.n] + change[:-1], *[x[-1]] * bool(s.final_time))
        step = ca.Function("step", [k, x, v], [following, change[-1]], {"cse": True})

        path = [(row, 0, np.inf) for row in (s.clearance(ca, k * dt, x) if s.clearance else [])]
        if s.cone:
            # Rounded, since the apex is the target.
            path += [(float(np.tan(s.cone)) * x[0] - ca.sqrt(ca.sumsqr(x[1:3]) + 1e-6) + 1e-3, 0, np.inf)]
        control_rows += [(row, 0, np.inf) for row in (s.mixed(ca, x, v) if s.mixed else [])]
        bounds = [(x[i], low, high) for i, low, high in zip(*sides(s.bounds), strict=True)]
        ends = [(x[i], low, high) for i, low, high in zip(*sides(s.ends), strict=True)]
        ends += [(row, 0, 0) for row in (s.arrival(ca, x) if s.arrival else [])]
        ends += [(x[-1], *s.final_time)] if s.final_time else []
        ends += [] if s.cone else path
        ends += [row for i, row in zip(s.bounds, bounds, strict=True) if i not in s.ends]
        state_bounds = np.tile([[-np.inf], [np.inf]], size)
        state_bounds[:, list(s.bounds)] = sides(s.bounds)[1:]
        free = np.tile([[-np.inf], [np.inf]], size)
        if s.final_time:
            state_bounds[:, -1] = s.final_time

        kind = ca.MX if compiled else ca.SX
        x0, variables, limits, rows, row_limits, cost = kind.sym("x0", self.n), [], [], [], [], 0
        states = [kind.sym("x", size) for _ in range(s.steps + 1)]
        kinds = [control_rows, control_rows + path, ends]
        functions = [
            ca.Function(f"rows{i}", [k, x, v], [ca.vertcat(*(r[0] for r in own))])
            for i, own in enumerate(kinds)
        ]
        for index, state in enumerate(states):
            which = 0 if index == 0 else 1 if index < s.steps else 2
            variables.append(state)
            limits.append(state_bounds if which == 1 else free)
            control = kind.zeros(v.numel())
            if which < 2:
                control = kind.sym("v", v.numel())
                variables.append(control)
                limits.append(np.stack([lower, upper]))
                reached, spent = step(index, state, control)
                cost += spent
                rows.append(states[index + 1] - reached)
                row_limits += [(0, 0)] * size
            if which == 0:
                rows.append(state[: self.n] - x0)
                row_limits += [(0, 0)] * self.n
            if kinds[which]:
                rows.append(functions[which](index, state, control))
                row_limits += [row[1:] for row in kinds[which]]
        cost += ca.Function("terminal", [x], [s.terminal(ca, x)])(states[-1])

        low, high = np.array(row_limits, float).T
        self.limits = dict(zip(("lbx", "ubx"), np.hstack(limits), strict=True)) | {"lbg": low, "ubg": high}
        options = {"print_time": False, "show_eval_warnings": False}
        options[solver] = {"print_level": 0, "tol": tol, "max_iter": 1000}
        if solver == "ipopt":
            options[solver] |= {"sb": "yes", "bound_relax_factor": 0}
        else:
            options |= {"structure_detection": "auto", "equality": (low == high).tolist()}
        if compiled:
            options |= {
                "jit": True,
                "compiler": "shell",
                "jit_options": {"flags": ["-O1", "-march=native"], "cleanup": False},
            }
        program = {"x": ca.vertcat(*variables), "p": x0, "f": cost, "g": ca.vertcat(*rows)}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self.solver = ca.nlpsol("peer", solver, program, options | {"jit_cleanup": False})

    def start(self, guessed: bool) -> np.ndarray:
        """Without the guess, the state is held, under the middle of the controls."""
        s = self.statement
        states = s.guessed_states() if guessed else np.tile(s.x0, (s.steps + 1, 1))
        columns = [states, np.full((len(states), int(bool(s.final_time))), s.horizon)]
        controls = np.tile(self.control if guessed else self.middle, (len(states), 1))
        return np.hstack([*columns, controls]).ravel()[: -controls.shape[1]]

    def solve(self, start: np.ndarray, x0=None) -> Answer:
        found = self.solver(x0=start, p=self.statement.x0 if x0 is None else x0, **self.limits)
        stats, variables = self.solver.stats(), np.append(found["x"].full(), self.control)
        states = variables.reshape(self.statement.steps + 1, -1)[:, : self.n]
        value = float(found["f"]) if stats["success"] else np.nan
        return Answer(value, stats["iter_count"], states, found["x"].full().ravel())
