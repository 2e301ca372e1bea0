"""The values of a million gear states, in bounded memory."""

import numpy as np
from harness import ours
from harness.cases import GEAR
from harness.page import Run, duration, megabytes, table, worst
from harness.processes import measure, two_cores
from harness.timing import errors
from peers.reference import solved

PACKAGES = ()


def report(run: Run) -> str:
    count = 1000 if run.quick else 1_000_000
    timing = measure(ours.sharded, GEAR, count, cores=two_cores())
    sample = slice(None, None, count // run.count(1000))
    error = errors(timing.values[sample], solved(GEAR, GEAR.states(count)[sample]).values)
    row = {
        "States": f"{count:,}",
        "Cores": two_cores(),
        "Compile": duration(timing.setup),
        "Time": duration(timing.each * count),
        "Per solve": duration(timing.each),
        "Solved": f"{np.isfinite(timing.values).sum():,}",
        f"Error, on {len(error):,} of them": worst(error),
        "Peak memory": megabytes(timing.peak),
    }
    return table(list(row), [list(row.values())])
