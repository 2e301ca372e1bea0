"""Which way the problem presses each atom, on each step.

A maximum that is only pressed down, as one in a cost with a positive price is, needs only its epigraph. One
that is pressed up needs a discrete choice of the argument that it equals.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Numbers
from .algebra import Algebra, Form
from .holes import Kind
from .selection import Fate


class Pressure(NamedTuple):
    """Whether the problem may gain by understating a value, and by overstating it."""

    down: Numbers
    up: Numbers


#: Whether a coefficient may be positive, and whether it may be negative.
Signs = Callable[[Numbers], tuple[Numbers, Numbers]]


def plain_signs(coefficient: Numbers) -> tuple[Numbers, Numbers]:
    return coefficient > 0, coefficient < 0


def pressures(
    algebra: Algebra, on_outputs: Pressure, owners: Sequence[int], convex: Sequence[bool], signs: Signs
) -> dict[int, Pressure]:
    """`on_outputs` has a row for each step, and `owners` the function of each output.

    In a cost that the prover has found `convex`, every maximum is pressed down, whatever is applied to it.
    """
    selection, xp = algebra.selection, algebra.xp
    given = [algebra.column(selection.first_hole + int(i)) for i in np.flatnonzero(selection.is_given)]
    counts = on_outputs.down.any(1) | on_outputs.up.any(1)
    never, both = xp.zeros_like(counts), Pressure(counts, counts)

    def reached_part(coefficients: Numbers, columns: Sequence[int]) -> Form:
        return algebra.substituted(coefficients, sorted(set(columns) & set(selection.reached)))

    uses: list[tuple[Form, Pressure]] = []
    for output, columns in enumerate(selection.outputs):
        if not convex[owners[output]]:
            pressure = Pressure(on_outputs.down[:, output], on_outputs.up[:, output])
            uses.append((reached_part(algebra.normal.outputs[:, output], columns), pressure))
    for hole, fate in zip(selection.holes, selection.fates, strict=True):
        if fate is Fate.LIFTED and convex[hole.function]:
            uses.append(
                (
                    {column: algebra.one for column in given[0] if column in algebra.atoms},
                    Pressure(counts, never),
                )
            )
        elif fate is Fate.OPAQUE and not convex[hole.function]:
            rows = (
                (algebra.normal.arguments[:, place], selection.arguments[place]) for place in hole.arguments
            )
            uses += [(reached_part(*row), both) for row in rows]
        given = given[fate is Fate.LIFTED :]

    found = dict.fromkeys(algebra.atoms, Pressure(never, never))

    def press(form: Form, pressure: Pressure) -> None:
        for column in sorted(form.keys() & found.keys()):
            rises, falls = signs(form[column])
            down = found[column].down | (rises & pressure.down) | (falls & pressure.up)
            up = found[column].up | (rises & pressure.up) | (falls & pressure.down)
            found[column] = Pressure(down, up)

    for use in uses:
        press(*use)
    # Every atom rises with its arguments, but for a product with its binary.
    for column, atom in reversed(algebra.atoms.items()):
        is_used = found[column].down | found[column].up
        for place, argument in enumerate(atom.arguments):
            is_binary = atom.kind is Kind.PRODUCT and place == 1
            press(argument, Pressure(is_used, is_used) if is_binary else found[column])
    return found
