"""Published nonlinear problems, each stated once for laxjax and for its peers."""

from . import aerospace, mechanics, processes, set_aside
from .statement import Statement

PROBLEMS: dict[str, Statement] = {
    build.__name__: build() for module in (aerospace, mechanics, processes) for build in module.ALL
}
SET_ASIDE: dict[str, Statement] = {build.__name__: build() for build in set_aside.ALL}
