"""Problems and checks that several test files share."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import laxjax as lj


def state(t, x, p):
    return x


def base(steps=20, bend=0.0, **changes):
    """x' = u in {-1, 1} with cost x². A `bend` forces the nonlinear path."""
    arguments = dict(
        dynamics=(lambda t, x, u, p: u + bend * jnp.sin(x)) if bend else (lambda t, x, u, p: u),
        controls=lj.Finite([-1, 1]),
        running_cost=lambda t, x, u, p: x[0] ** 2,
        times=np.linspace(0, 1, steps + 1),
    )
    return lj.Problem(**(arguments | changes))


def full_speed(x0, control, steps=20, bend=0.0):
    """The states of `base` under one control."""
    states = [x0]
    for _ in range(steps):
        states.append(states[-1] + (control + bend * np.sin(states[-1])) / steps)
    return np.array(states)


def base_value(x0, steps=20, bend=0.0):
    """Head for zero at full speed, and stay."""
    return (np.maximum(full_speed(abs(x0), -1, steps, bend)[:-1], 0) ** 2).sum() / steps


def central_difference(function, point, direction, step=1e-5):
    ahead, behind = (
        function(jax.tree.map(lambda a, d, h=h: a + h * d, point, direction)) for h in (step, -step)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda a: rng.normal(size=np.shape(a)), tree)


def inner(a, b):
    return sum(np.vdot(p, q) for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def optimised(program):
    """What a program prints under XLA's default flags."""
    environment = os.environ | {"XLA_FLAGS": ""}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


class Compilations:
    """Counts XLA compilations inside a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self.listen)
        return self

    def listen(self, event, *args, **kwargs):
        self.count += event.endswith("backend_compile_duration")

    def __exit__(self, *error):
        jax.monitoring.unregister_event_duration_listener(self.listen)
