"""Compiled code on disk: a later process loads it, it is never stale, and trouble with it costs only time."""

import collections
import io
import os
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import base

import laxjax as lj
from laxjax.backend import executables
from laxjax.backend.executables import entries, folder, waiting
from laxjax.backend.executables.fingerprints import Fingerprints, Opaque

PROGRAM = """
import collections, jax, jax.numpy as jnp, numpy as np, laxjax as lj
from laxjax.backend import executables
traced, compile = [], executables._compiled
executables._compiled = lambda function, *rest: traced.append(function) or compile(function, *rest)
problem = lj.Problem(
    dynamics=lambda t, x, u, p: u - p.loss * x,
    controls=lj.Finite([-1, 1]),
    running_cost=lambda t, x, u, p: x[0] ** 2,
    times=np.linspace(0, 1, 9),
)
plan = lj.plan(problem, 0.3, collections.namedtuple("Data", "loss")(0.1), lj.Search(nodes=0))
print(len(traced), float(plan.cost).hex(), plan.controls.tobytes().hex())
"""


HOST = """
import sys, jax
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
"""


def start(place, program=PROGRAM, arguments=()):
    environment = os.environ | {"LAXJAX_CACHE": str(place), "XLA_FLAGS": ""}
    return subprocess.Popen(
        [sys.executable, "-c", program, *arguments],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """How many steps it traced, and its result."""
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    count, *result = output.split()
    return int(count), result


def on_two_hosts(place):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [start(place, HOST + PROGRAM, [address, rank]) for rank in "01"]
    try:
        outputs = [host.communicate(timeout=400) for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [host.returncode for host in hosts] == [0, 0], outputs
    # The last line, since the hosts may report their connections.
    return [output.splitlines()[-1].split() for output, _ in outputs]


def test_hosts_that_share_a_folder_each_load_for_their_own_device(tmp_path):
    (count, *result), (_, *twin) = on_two_hosts(tmp_path)
    assert int(count) > 0 and twin == result
    assert on_two_hosts(tmp_path) == [["0", *result]] * 2


def test_two_processes_at_once_and_a_third_that_traces_nothing(tmp_path):
    (count, result), (_, twin) = map(finish, [start(tmp_path), start(tmp_path)])
    assert count > 0 and twin == result
    assert finish(start(tmp_path)) == (0, result)
    place = tmp_path / "executables"
    assert not any(path.stat().st_mode & 0o077 for path in [place, *place.iterdir()])


@pytest.fixture
def traced(monkeypatch, tmp_path):
    """Calls a function as a new process would. Returns its result, and the steps that it traced."""
    names, compile = [], executables._compiled
    monkeypatch.setattr(
        executables, "_compiled", lambda fn, *rest: names.append(fn.__name__) or compile(fn, *rest)
    )
    monkeypatch.setenv("LAXJAX_CACHE", str(tmp_path))

    def call(function, *args):
        names.clear()
        executables._loaded().by_call.clear()
        return function(*args), list(names)

    return call


@executables.compiled
def doubled(x):
    return 2 * x


def cost(running_cost):
    return float(lj.simulate(base(2, running_cost=running_cost), 1.0, [1, 1]).cost)


def test_new_numbers_are_loaded_and_new_operations_are_compiled(traced):
    assert traced(cost, lambda t, x, u, p: 3 * x[0] ** 2) == (3 * 1.625, ["rollout"])
    assert traced(cost, lambda t, x, u, p: 5 * x[0] ** 2) == (5 * 1.625, [])
    assert traced(cost, lambda t, x, u, p: 5 * x[0] ** 3) == (5 * 2.1875, ["rollout"])
    assert traced(cost, lambda t, x, u, p: 5 + x[0] ** 3) == (5 + 2.1875, ["rollout"])


def test_a_callback_is_never_kept(traced, tmp_path):
    for factor in (2, 3):

        def running_cost(t, x, u, p, factor=factor):
            return jax.pure_callback(lambda a: factor * np.asarray(a), t, u[0], vmap_method="sequential")

        assert traced(cost, running_cost) == (factor, ["rollout"])
    assert not list(tmp_path.iterdir())


def test_the_name_covers_the_source_the_flags_the_processor_the_settings_and_the_shapes(traced, monkeypatch):
    x = np.ones(2, np.float32)
    assert traced(doubled, x)[1] and not traced(doubled, x)[1]
    assert traced(doubled, x[:1])[1] and traced(doubled, x.astype(int))[1]
    with jax.enable_x64(False):
        assert traced(doubled, x)[1]
    monkeypatch.setattr(entries, "_SOURCE", entries._SOURCE[1:])
    assert traced(doubled, x)[1]
    monkeypatch.setattr(entries, "_processor", lambda: "another")
    assert traced(doubled, x)[1]
    monkeypatch.setenv("LAXJAX_FUSION", "0")
    assert traced(doubled, x)[1]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-40]),
        lambda path: path.write_bytes(b""),
        lambda path: folder.write(path, b"whole, and no executable"),
        lambda path: path.chmod(0o666),
    ],
    ids=["cut", "empty", "foreign", "public"],
)
def test_an_entry_that_cannot_be_trusted_is_replaced(traced, tmp_path, spoil):
    traced(doubled, 1.0)
    spoil(*(tmp_path / "executables").iterdir())
    assert traced(doubled, 1.0) == (2, ["doubled"]) and traced(doubled, 1.0) == (2, [])


def test_a_folder_that_is_public_or_cannot_be_made_or_is_off_is_not_used(traced, tmp_path, monkeypatch):
    traced(doubled, 1.0)
    (tmp_path / "executables").chmod(0o777)
    (tmp_path / "file").touch()
    for place in (tmp_path, tmp_path / "file", "0", ""):
        monkeypatch.setenv("LAXJAX_CACHE", str(place))
        assert traced(doubled, 1.0) == traced(doubled, 1.0) == (2, ["doubled"])


def test_what_has_gone_unused_for_longest_goes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_BYTES", 2500)
    first, second, third = (tmp_path / "kept" / name for name in "abc")
    for age, path in enumerate([first, second]):
        folder.write(path, bytes(1000))
        os.utime(path, (age, age))
    assert folder.read(first) == bytes(1000)
    folder.write(third, bytes(1000))
    assert sorted(first.parent.iterdir()) == [first, third]


def test_a_loaded_executable_can_call_lapack(tmp_path):
    program = """
import numpy as np
from laxjax.backend import executables, lapack
def spectrum(matrix):
    return lapack.eigvalsh(matrix)
print(*executables.compiled(spectrum)(np.diag([2.0, 1])))
"""
    for _ in range(2):
        environment = os.environ | {"LAXJAX_CACHE": str(tmp_path)}
        assert subprocess.check_output([sys.executable, "-c", program], env=environment).split() == [
            b"1.0",
            b"2.0",
        ]
    assert len(list((tmp_path / "executables").iterdir())) == 1


def test_fingerprints_tell_apart_what_python_calls_equal_and_refuse_code():
    values = [
        1,
        1.0,
        True,
        "1",
        (1,),
        [1],
        ((1,),),
        (1, ()),
        0.0,
        -0.0,
        np.int32(1),
        np.ones(1),
        jnp.float32(1).dtype,
    ]
    assert len(set(map(Fingerprints().of, values))) == len(values)
    for value in (
        print,
        lambda: 0,
        object(),
        collections.namedtuple("Own", "a")(1),
        jax.extend.core.Primitive("add"),
    ):
        with pytest.raises(Opaque):
            Fingerprints().of(("within", value))


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_wait_is_explained_to_a_terminal_alone(monkeypatch, watched):
    stream = io.StringIO()
    stream.isatty = lambda: watched
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "_QUIET", 0)
    with waiting.waiting_for("laxjax.mip.tree._branch"):
        while watched and not stream.getvalue():
            time.sleep(0.01)
    assert ("compiling the plan" in stream.getvalue()) == watched


def test_a_step_in_a_loop_follows_new_shapes_and_transformations():
    step = executables.in_loop(executables.compiled(lambda factor, x: factor * x), np.array(2.0))
    for size in (2, 3, 2):
        np.testing.assert_array_equal(step(np.arange(size) + 1.0), 2 * np.arange(size) + 2)
    assert jax.grad(step)(1.0) == 2
