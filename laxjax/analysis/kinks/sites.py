"""The lifted kinks of a model, as arrays.

A site holds the functions that are evaluated at one point. Its basis is the constant one, the state, some
features of the control, and the values of its atoms. The atoms' arguments and the holes are affine in that.
On a change, the features of the last control stand in the state's place.
"""

import enum
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...backend.arrays import Numbers, joined
from ...sets import Set
from ..graphs.tracing import Traced
from .holes import Kind


class Place(enum.Enum):
    FLOW = "at each evaluation of the scheme"
    STEP = "on each step"
    CHANGE = "on each change of control"
    NODE = "at each node"
    END = "at the end"

    @property
    def is_on_nodes(self) -> bool:
        return self in (Place.NODE, Place.END)


class Family(eqx.Module):
    """Atoms of one kind and size. The arrays have a row for each step or node, and one for each copy."""

    kind: Kind = eqx.field(static=True)
    #: Whether each atom has a discrete choice: of the largest argument, or of a positive one.
    is_chosen: bool = eqx.field(static=True)
    arguments: Float[Array, "rows copies count size basis"]
    down: Bool[Array, "rows copies count"]
    up: Bool[Array, "rows copies count"]
    #: The most by which argument `j` can exceed argument `i`. The last argument is zero.
    spans: Float[Array, "rows copies count size+1 size+1"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The copies, and the atoms in each."""
        return self.down.shape[-2:]

    @property
    def options(self) -> int:
        return max(self.arguments.shape[-2], 2) if self.is_chosen else 1

    @property
    def is_epigraph(self) -> bool:
        return self.kind is Kind.MAXIMUM and not self.is_chosen

    def at(self, k: Any) -> "Family":
        own = (self.arguments, self.down, self.up, self.spans)
        rows = (
            None if table is None else lax.dynamic_index_in_dim(table, k, keepdims=False) for table in own
        )
        return Family(self.kind, self.is_chosen, *rows)  # type: ignore[arg-type]

    def arguments_at(self, basis: Float[Array, "copies basis"]) -> Float[Array, "copies count size"]:
        return (self.arguments * basis[:, None, None]).sum(-1)

    def true_values(self, arguments: Array) -> Float[Array, "copies count"]:
        if self.kind is Kind.POSITIVE:
            return (arguments[..., 0] > 0).astype(arguments.dtype)
        return arguments.max(-1) if self.kind is Kind.MAXIMUM else arguments[..., 0] * arguments[..., 1]

    @property
    def needs_spans(self) -> Bool[Array, "*rows copies count"]:
        return self.up if self.kind is Kind.MAXIMUM else self.up | self.down

    @property
    def allowed(self) -> Bool[Array, "*rows copies count options"]:
        """The options that the bounds leave open. A choice that is not needed has only its first."""
        assert self.spans is not None
        spans, options = self.spans, np.arange(self.options)
        if self.kind is Kind.POSITIVE:
            possible = jnp.stack(
                [(spans[..., 1, 0] >= 0) | (spans[..., 0, 1] <= 0), spans[..., 0, 1] > 0], -1
            )
        else:
            never_above = spans[..., :-1, :-1] <= 0
            earlier = jnp.broadcast_to(options[None] < options[:, None], never_above.shape)
            yields = (never_above & (~never_above.mT | earlier)).any(-1)
            possible = ~yields | yields.all(-1, keepdims=True)
        return jnp.where(
            self.needs_spans[..., None], possible, jnp.broadcast_to(options == 0, possible.shape)
        )

    def is_bounded(self) -> Bool[Array, ""]:
        """Whether every span that a row needs is finite."""
        assert self.spans is not None
        is_finite = jnp.isfinite(self.spans)
        if self.kind is Kind.MAXIMUM:
            is_needed = self.allowed[..., None] & self.allowed[..., None, :]
            return (is_finite[..., :-1, :-1] | ~is_needed).all()
        if self.kind is Kind.POSITIVE:
            is_known = (is_finite[..., 0, 1] | ~self.down) & (is_finite[..., 1, 0] | ~self.up)
            return (is_known | ~self.allowed.all(-1)).all()
        return (is_finite[..., 0, -1] & is_finite[..., -1, 0] | ~self.needs_spans).all()

    def true_choices(self, arguments: Array) -> Int[Array, "copies count"]:
        scores = arguments if self.kind is Kind.MAXIMUM else jnp.concatenate([0 * arguments, arguments], -1)
        return jnp.where(self.allowed, jnp.nan_to_num(scores), -jnp.inf).argmax(-1)


class Site(eqx.Module):
    place: Place = eqx.field(static=True)
    #: The places of its functions among the model's, and those functions with the holes as a last argument.
    members: tuple[int, ...] = eqx.field(static=True)
    functions: tuple[Traced, ...]
    #: Of `(t, x, u)`, though it reads no state. None on nodes.
    features: Traced | None
    holes: Float[Array, "rows evaluations holes basis"]
    families: tuple[Family, ...]
    #: The longest chain of atoms, one feeding the next.
    depth: int = eqx.field(static=True)
    #: Whether its atoms only bound costs from above, so that their rows can always be met.
    is_epigraph: bool = eqx.field(static=True)
    #: Whether the data is traced, so that the price of an atom may have a derivative where it is zero.
    is_traced: bool = eqx.field(static=True)

    @property
    def copies(self) -> int:
        return self.families[0].shape[0] if self.families else 1

    @property
    def feature_count(self) -> int:
        return 0 if self.features is None else self.features.shape[0]

    @property
    def choices(self) -> list[int]:
        """The number of options of each."""
        return [own.options for own in self.families if own.is_chosen for _ in range(np.prod(own.shape))]

    def basis(
        self, known: Float[Array, "copies known"], values: Sequence[Array]
    ) -> Float[Array, "copies basis"]:
        return joined([known, *values], 1)

    def settled(
        self, families: Sequence[Family], known: Array, values: Sequence[Array] | None = None
    ) -> Array:
        """The basis with the atoms at their true values; or at these `values`, wherever they are pressed."""
        found = [jnp.zeros(own.shape, known.dtype) for own in families] if values is None else list(values)
        for _ in range(self.depth if values is None or self.is_traced else 0):
            basis = self.basis(known, found)
            found = [own.true_values(own.arguments_at(basis)) for own in families]
            if values is not None:
                each = zip(families, values, found, strict=True)
                found = [jnp.where(own.down | own.up, given, true) for own, given, true in each]
        return self.basis(known, found)

    def true_choices(self, k: Any, known: Float[Array, "copies known"]) -> Int[Array, " choices"]:
        families = [own.at(k) for own in self.families]
        basis = self.settled(families, known)
        chosen = [own.true_choices(own.arguments_at(basis)).reshape(-1) for own in families if own.is_chosen]
        return jnp.concatenate([jnp.zeros(0, int), *chosen])


def known_part(first: Float[Array, "copies size"], features: Array) -> Float[Array, "copies known"]:
    """The basis up to the atoms, from the state or the last control's features, and the present features."""
    ones = jnp.ones((len(first), 1), first.dtype)
    return joined([ones, first, ones * features[None]], 1)


class Kinks(eqx.Module):
    """The choices are the last factors of the model's controls, site by site.

    A choice on a step is about that step, or about the node that it leads to.
    """

    #: The control set as the user stated it.
    stated: Set
    sites: tuple[Site, ...]
    #: Whether the data bears out what the structure took for granted.
    holds: Numbers
    #: Whether the spans that are needed are finite. None until they are known, or if none is needed.
    is_bounded: Numbers | None = None

    @property
    def choices(self) -> list[int]:
        return [options for site in self.sites for options in site.choices]

    @property
    def needs_spans(self) -> bool:
        return any(not own.is_epigraph for site in self.sites for own in site.families)

    @property
    def has_jumps(self) -> bool:
        return any(own.kind is Kind.POSITIVE for site in self.sites for own in site.families)

    @property
    def features(self) -> list[Traced]:
        return [site.features for site in self.sites if site.features is not None]

    def allowed_on(self, k: Array, size: int) -> Bool[Array, "choices size"]:
        """For simplices of `size` vertices, which repeat each choice's options."""
        return jnp.concatenate(
            [
                own.at(k + site.place.is_on_nodes).allowed.reshape(-1, own.options)[
                    :, np.arange(size) % own.options
                ]
                for site in self.sites
                for own in site.families
                if own.is_chosen
            ]
        )
