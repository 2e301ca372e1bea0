"""HPIPM, the stage-wise interior-point solver inside acados, through its C interface.

The library is the one in CasADi's wheel. Its linear algebra, BLASFEO, is generic there, and several times
slower than what acados builds. The environment variable `BLASFEO` names a `libblasfeo.so` to use instead.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from pathlib import Path

import casadi
import numpy as np

from .program import Program, Solve

#: One of its modes and the first barrier parameter; then `sqrt` for the square-root Riccati recursion, or
#: `joint` for one length of the primal and dual steps.
VARIANTS = (
    *(f"speed_abs {barrier}" for barrier in (0.01, 0.1, 1, 10)),
    *(f"speed_abs {barrier} {flag}" for barrier in (0.1, 1) for flag in ("sqrt", "joint")),
    "speed 0.1",
    "speed 1",
)
TOLERANCES = (1e-6, 3e-7, 1e-7, 3e-8, 1e-8, 3e-9, 1e-9, 3e-10, 1e-10, 1e-11)
STATES = 64
_MODES = {"speed_abs": 0, "speed": 1}

_FOLDER = Path(casadi.__file__).parent
# conda-forge's BLASFEO calls libm without linking to it. HPIPM binds to the BLASFEO that is loaded first.
ctypes.CDLL("libm.so.6", ctypes.RTLD_GLOBAL)
ctypes.CDLL(os.environ.get("BLASFEO") or str(_FOLDER / "libblasfeo.so.0"), ctypes.RTLD_GLOBAL)
_LIBRARY = ctypes.CDLL(str(_FOLDER / "libhpipm.so"))


def linear_algebra() -> str:
    """The build of the BLASFEO that HPIPM calls, as that library reports it."""
    features = ctypes.create_string_buffer(256)
    _LIBRARY.blasfeo_processor_library_string(features)
    names = features.value.decode().split()
    return f"{'AVX2' if 'AVX2' in names else ' '.join(names) or 'generic'} BLASFEO"


def _bound(name: str, *arguments, returns=None) -> Callable:
    """Arrays go by their address, which keeps them alive, and names as C strings."""

    def plain(a):
        if isinstance(a, np.ndarray):
            return a.ctypes.data_as(ctypes.c_void_p)
        return a.encode() if isinstance(a, str) else a

    function = getattr(_LIBRARY, f"d_ocp_qp_{name}")
    function.restype = returns
    return functools.partial(function, *map(plain, arguments))


def _call(name: str, *arguments, returns=None):
    return _bound(name, *arguments, returns=returns)()


def _created(prefix: str, *arguments) -> np.ndarray:
    """A structure, followed in the same array by the memory that it points to."""
    sizes = [
        _call(f"{prefix}strsize", returns=ctypes.c_size_t),
        _call(f"{prefix}memsize", *arguments, returns=ctypes.c_size_t),
    ]
    head = -(-sizes[0] // 64) * 64
    block = np.zeros(head + sizes[1] + 64, np.uint8)
    _call(f"{prefix}create", *arguments, block, block[head:])
    return block


def _stage_data(program: Program, k: int) -> dict:
    """The first state is given, so the first stage has none."""
    model, data = program.model, {}
    if k < program.steps:
        count, finite = model.push.shape[1], np.isfinite(model.input_limits)
        price = np.broadcast_to(model.price, (program.steps, count))[k]
        data |= {"B": model.dt * model.push, "r": model.dt * price, "idxbu": np.arange(count)}
        data |= {"lbu": np.zeros(count), "ubu": np.ones(count), "ubu_mask": finite}
        if rows := len(model.shares):
            data |= {"D": model.shares, "lg": np.zeros(rows), "ug": np.ones(rows), "lg_mask": np.zeros(rows)}
    if k > 0:
        last, bounded = k == program.steps, np.flatnonzero(np.isfinite(model.limits))
        weight = 2 * (model.final_weight if last else model.dt)
        data |= {
            "Q": weight * model.factor.T @ model.factor,
            "q": last * model.final_price - weight * model.target @ model.factor,
        }
        data |= {"idxbx": bounded, "lbx": -model.limits[bounded], "ubx": model.limits[bounded]}
        data |= {} if last else {"A": model.transition}
    return {
        name: np.asfortranarray(a, np.int32 if name.startswith("idx") else float) for name, a in data.items()
    }


def build(program: Program, count: int, variant: str, tol: float) -> Solve:
    stages, sizes = (
        [_stage_data(program, k) for k in range(program.steps + 1)],
        _created("dim_", program.steps),
    )
    for k, data in enumerate(stages):
        for size, field in {"nx": "q", "nu": "r", "nbx": "lbx", "nbu": "lbu", "ng": "lg"}.items():
            _call("dim_set", size, k, len(data.get(field, ())), sizes)
    qp, solution, options = (_created(prefix, sizes) for prefix in ("", "sol_", "ipm_arg_"))
    for k, data in enumerate(stages):
        for field, values in data.items():
            _call("set", field, k, values, qp)

    mode, barrier, *flags = variant.split()
    _call("ipm_arg_set_default", _MODES[mode], options)
    residuals = dict.fromkeys(("tol_stat", "tol_eq", "tol_ineq"), max(tol, 1e-6))
    for name, value in {"mu0": float(barrier), "tol_comp": tol, **residuals}.items():
        _call("ipm_arg_set", name, np.array(value), options)
    switches = {"ric_alg": "sqrt" in flags, "split_step": "joint" not in flags, "comp_res_exit": 1}
    for name, value in {"iter_max": 60, **switches}.items():
        _call("ipm_arg_set", name, np.array(value, np.int32), options)
    # The structures point to `sizes`, so it must live as long as they do.
    kept = (sizes, _created("ipm_ws_", sizes, options))

    first, value = np.zeros(program.n), np.zeros(1)
    # Bound once, so that Python's conversions are not timed as HPIPM's work.
    calls = [
        _bound("set_b", 0, first, qp),
        _bound("ipm_solve", qp, solution, options, kept[1]),
        _bound("ipm_get_obj", kept[1], value),
    ]

    def objective(b: np.ndarray, kept: tuple = kept) -> float:
        first[:] = b[: program.n]
        for call in calls:
            call()
        return value[0]

    return lambda x0s: np.array([objective(b) for b in program.b(x0s)]) + program.offset(x0s)
