"""HPIPM, the stage-wise interior-point solver inside acados, through its C interface.

The library is the one in CasADi's wheel, whose linear algebra is generic. A build for the processor is
faster.
"""

import ctypes
from pathlib import Path

import casadi
import numpy as np

from .program import Program, Solve

#: One of its modes, and the first barrier parameter.
VARIANTS = ("speed_abs 0.1", "speed_abs 10", "speed 0.1", "speed 10")
TOLERANCES = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)
STATES = 16
_MODES = {"speed_abs": 0, "speed": 1}

_FOLDER = Path(casadi.__file__).parent
ctypes.CDLL(str(_FOLDER / "libblasfeo.so.0"), ctypes.RTLD_GLOBAL)
_LIBRARY = ctypes.CDLL(str(_FOLDER / "libhpipm.so"))


def _call(name: str, *arguments, returns=None):
    """Arrays go by their address, and names as C strings."""

    def plain(a):
        return (
            ctypes.c_void_p(a.ctypes.data)
            if isinstance(a, np.ndarray)
            else a.encode()
            if isinstance(a, str)
            else a
        )

    function = getattr(_LIBRARY, f"d_ocp_qp_{name}")
    function.restype = returns
    return function(*map(plain, arguments))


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

    mode, barrier = variant.split()
    _call("ipm_arg_set_default", _MODES[mode], options)
    for name, value in {
        "mu0": float(barrier),
        "tol_comp": tol,
        "tol_stat": 1e-6,
        "tol_eq": 1e-6,
        "tol_ineq": 1e-6,
    }.items():
        _call("ipm_arg_set", name, np.array(value), options)
    for name, value in {"iter_max": 60, "ric_alg": 0, "comp_res_exit": 1}.items():
        _call("ipm_arg_set", name, np.array(value, np.int32), options)
    # The structures point to `sizes`, so it must live as long as they do.
    kept = (sizes, _created("ipm_ws_", sizes, options))

    def objective(b: np.ndarray) -> float:
        value = np.zeros(1)
        _call("set_b", 0, np.ascontiguousarray(b[: program.n]), qp)
        _call("ipm_solve", qp, solution, options, kept[1])
        _call("ipm_get_obj", kept[1], value)
        return value[0]

    return lambda x0s: np.array([objective(b) for b in program.b(x0s)]) + program.offset(x0s)
