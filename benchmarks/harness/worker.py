"""The entry of a measuring process: `python -m harness.worker RESULT_FILE CORE...`, with a call on stdin."""

import os
import pickle
import sys
from pathlib import Path

if __name__ == "__main__":
    # Before the call is unpickled, since libraries size their thread pools as they are imported.
    os.sched_setaffinity(0, map(int, sys.argv[2:]))
    # A BLAS whose threads outnumber its cores spins, and can be 70 times as slow. A measurement on several
    # cores has a process or a device on each, so one thread is right for those too.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    function, arguments = pickle.load(sys.stdin.buffer)
    Path(sys.argv[1]).write_bytes(pickle.dumps(function(*arguments)))
