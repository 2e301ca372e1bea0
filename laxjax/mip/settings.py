"""The numbers that steer branch and bound."""

from typing import NamedTuple

#: The relative gap within which a plan is optimal, by default.
OPTIMAL = 1e-4
#: Where nothing is proved, a plan this far above the relaxed value is worth more search, and a remark.
WIDE_GAP = 1e-2


class TreeSettings(NamedTuple):
    #: The open nodes take at most this many bytes. Past this share of their places it goes depth first.
    memory: int = 1 << 23
    crowded: float = 0.8
    #: With no incumbent, an infeasible child counts as raising the bound by this share of the cost's size.
    infeasible_rise: float = 0.05
    #: A sweep reaches the last step with this share of its nodes, and keeps the rest to go back with.
    sweep_share: float = 0.9
    #: The last step's score counts for this share of the first's, since later steps can make up for earlier.
    late_score: float = 0.3
    #: A branch that is expected to gain nothing counts as gaining this share of the average.
    least_gain: float = 1e-2
    #: The most states that cuts add. Forgetting the oldest starts leaves them valid.
    cut_states: int = 24


class ScheduleSettings(NamedTuple):
    #: The search goes on while the incumbent is further than this from the dual bound, relative.
    far: float = 3e-3
    #: The first run closes nodes only at this gap, and solves this many before it settles for less.
    first_gap: float = 1e-7
    patience: int = 12
    #: The most `ModeProgram.node_work` at which a thousand nodes can be afforded.
    dearest_node: float = 1.3e6
    #: So many windows overlap by half, and cover the horizon. None is shorter than the second.
    windows: int = 7
    shortest_window: int = 4
    #: For each unit of effort: the nodes of a search that still has no feasible plan, and the open nodes.
    last_resort: int = 16
    places_per_node: int = 8
    #: In a proof: the nodes that are solved together, and the most that are open.
    proof_lanes: int = 16
    proof_places: int = 1 << 14


class DiveSettings(NamedTuple):
    #: For each unit of effort: the most nodes, and the most `ModeProgram.node_work` of them all.
    nodes: int = 2
    work: float = 5e6
    #: Rounding one simplex on one step counts as this much work.
    rounding_work: int = 8000
    #: While there is no feasible plan it solves at least so many nodes.
    last_resort: int = 48
    #: Rounding a simplex keeps paths in tables so large, and tells so many states apart in a step's move.
    tables: tuple[int, int] = (211, 101)
    cells: int = 12
    #: Later dives draw that number from this range.
    cell_counts: tuple[int, int] = (4, 20)
    #: It follows at most so many of a simplex's states; and so many rows, with four more for each state.
    states: int = 8
    rows: int = 8
    #: Missing a row by one step's move costs this many times the cost's size.
    miss_price: float = 10.0
    #: The most passes over simplices that share rows. A miss of a row that is not shared counts so much more.
    passes: int = 3
    own_rows_first: float = 100.0
    #: The relaxed weights break ties, with this share of the cost's size.
    tie_break: float = 1e-4
    #: The first dive leaves a device off only below this weight of being on. Later ones draw from the range.
    threshold: float = 0.3
    thresholds: tuple[float, float] = (0.1, 0.6)
    #: Each solve lowers them to this share, or a small weight would pass from one idle device to the next.
    threshold_decay: float = 0.85
    #: The cautious child fixes the modes whose weights reach this share of the heaviest.
    sure: float = 0.6
    #: The share of the horizon that a window leaves free.
    window: float = 1 / 3


class RunSettings(NamedTuple):
    """The nodes of each kind of run, for each unit of effort."""

    first: float
    sweep: float
    window: float


THOROUGH = RunSettings(first=1 / 2, sweep=7, window=1 / 6)
BRIEF = RunSettings(first=1 / 8, sweep=0, window=1 / 16)
DIVES = DiveSettings()
TREE = TreeSettings()
SCHEDULE = ScheduleSettings()
