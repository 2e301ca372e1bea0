"""Limits on size, checked before anything large is allocated."""

MAX_NET_POINTS = 1_000_000
MAX_IRREGULAR_NET_POINTS = 50_000  # nets that no grid provides are built a point at a time
MAX_NET_CELLS = 50_000_000  # cells examined to prove that such a net covers its set
MAX_VERTICES = 65_536  # in one simplex
MAX_STAGE_ENTRIES = 200_000_000  # steps * (states + controls)^2
MAX_WEIGHTS = 50_000_000  # steps * vertices
MAX_EXPANSION_ENTRIES = 500_000_000  # numbers in the stages' derivatives, which take 15 to 30 bytes each


def check_size(what: str, size: float, limit: int, remedy: str) -> None:
    """Refuse a `size` above `limit`, saying `what` was counted and what to do about it."""
    if size > limit:
        shown = f"{round(size):,}" if size < 1e15 else "more than 1e15"
        raise ValueError(f"{what} would be {shown}, above the limit of {limit:,}. {remedy}")
