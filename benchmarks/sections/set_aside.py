"""Published nonlinear problems that the solver was not tuned on, beside IPOPT."""

from harness.page import Run, duration, table
from harness.processes import measure
from published import SET_ASIDE

from .published import by_laxjax, by_peer, cells, sources, summary

PACKAGES = ("casadi",)


def report(run: Run) -> str:
    names, outcomes, rows = ["vaccination"] if run.quick else list(SET_ASIDE), [], []
    for name in names:
        own, ipopt = measure(by_laxjax, name, True), measure(by_peer, "ipopt", name, (True,))[0]
        outcomes.append((own, ipopt))
        rows.append((name, *cells(own), duration(own.setup), *cells(ipopt)))
        print(rows[-1], flush=True)
    header = ("Problem", "laxjax", "Steps", "Time", "Compile", "IPOPT", "Steps", "Time")
    return "\n\n".join([summary(outcomes), table(header, rows), sources(names)])
