"""The numbers that steer branch and bound."""

from typing import NamedTuple

#: The relative gap within which a plan is optimal, by default.
OPTIMAL = 1e-4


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
    #: So many windows overlap by half, and cover the horizon. None is shorter than the second.
    windows: int = 7
    shortest_window: int = 4
    #: For each unit of effort: the nodes of a search that still has no feasible plan, and the open nodes.
    last_resort: int = 16
    places_per_node: int = 8
    #: In a proof: the nodes that are solved together, and the most that are open.
    proof_lanes: int = 16
    proof_places: int = 1 << 14


class RunSettings(NamedTuple):
    """The nodes of each kind of run, for each unit of effort."""

    dives: float
    sweep: float
    window: float


THOROUGH = RunSettings(dives=1 / 2, sweep=7, window=1 / 6)
BRIEF = RunSettings(dives=1 / 8, sweep=0, window=1 / 16)
TREE = TreeSettings()
SCHEDULE = ScheduleSettings()
