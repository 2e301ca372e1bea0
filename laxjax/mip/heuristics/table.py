"""What each discrete mode offers on each step of a relaxed solution."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class ModeTable(NamedTuple):
    #: The total weight of each mode's vertices.
    shares: Float[Array, "K G C"]
    #: The mean of those vertices, moved into the control set.
    controls: Float[Array, "K C m"]
    #: False for padding, and for a mode whose control repeats an earlier mode's.
    offered: Bool[Array, "K G C"]
    #: False for a mode that is ruled out on the step, which is then not offered either.
    available: Bool[Array, "K G C"]
    #: Whether every mode has the same effect, so that the choice does not matter.
    tied: Bool[Array, "K G"]
    #: The mode of each vertex.
    vertex_modes: Int[Array, "K G M"]
    #: The rates of the vertices and of `controls`, less the mode's mean, in units of their spread.
    vertex_errors: Float[Array, "K G M n+1"]
    errors: Float[Array, "K G C n+1"]
