"""The one place that scores a search's proposals. It simulates them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..backend.arrays import safe_norm
from ..backend.executables import compiled, in_loop
from ..backend.staging import quickly_compiled
from ..mip.incumbent import NEAREST, Candidate, Evaluate, Proposal
from ..mip.limits import Limits
from ..simulation.choices import with_true_choices
from ..simulation.rollout import rollout
from .local.duration import stretched
from .mixture import Mixture
from .switching import SwitchLimits


class Evaluator(NamedTuple):
    mixture: Mixture
    limits: Limits
    #: The distance from the relaxed trajectory to stay within.
    tolerance: Array | None
    cost_scale: Array
    #: Under a free final time, what `limits` is made of, since each candidate has a grid of its own.
    switching: SwitchLimits | None = None

    @property
    def switch_price(self) -> Array:
        """Just above the noise in the cost, so that a switch must buy something."""
        return max(1e-8, 4 * float(jnp.finfo(self.cost_scale.dtype).eps)) * self.cost_scale

    def candidate(
        self,
        controls: Array,
        sequence: Array | None = None,
        start: Array | None = None,
        stretch: Array | None = None,
    ) -> Candidate:
        """For controls that lie in the set, and in the modes of `sequence`."""
        mixture, model = self.mixture, self.mixture.model
        start = mixture.x0 if start is None else mixture.start_with(start)
        times, limits = stretched(model.times, stretch), self.limits
        if self.switching is not None:
            limits = limits if stretch is None else self.switching.automaton(mixture.modes, times)
            stretch = jnp.ones_like(mixture.value) if stretch is None else stretch
        path = rollout(model, start, controls, times, mixture.allowances)
        if mixture.modes.choices:
            controls, sequence = with_true_choices(model, path.states, controls), None
        sequence = jax.vmap(mixture.modes.of)(controls) if sequence is None else sequence
        # No control changes the first node, unless it is free.
        excess = jnp.maximum(path.excess, path.first_excess) if model.free_initial else path.excess
        tolerance = jnp.inf if self.tolerance is None else self.tolerance
        strayed = jnp.maximum(safe_norm(path.states - mixture.states).max() - tolerance, 0)
        price = path.cost + self.switch_price * limits.count_switches(sequence)
        faults = jnp.stack([excess, strayed, price])
        defined = jnp.isfinite(faults).all() & ~jnp.isnan(path.violation)
        faults = jnp.append(~limits.hold(sequence)[-1], jnp.where(defined, faults, jnp.inf))
        return Candidate(controls, sequence, path.states, path.cost, faults, stretch)

    @property
    def evaluate(self) -> Evaluate:
        """Along a leading axis. A search with one lane has two proposals at a time, and is short."""
        few, many = in_loop(_evaluate_few, self), in_loop(_evaluate_many, self)
        return lambda proposals: (few if len(proposals.start) <= 2 else many)(proposals)


def _evaluate(evaluator: Evaluator, proposals: Proposal) -> Candidate:
    modes = evaluator.mixture.modes

    def in_mode(y: Array, mode: Array) -> Array:
        return modes.project(y, jnp.where(mode == NEAREST, modes.of(y), mode))

    def scored(proposal: Proposal) -> Candidate:
        controls = jax.vmap(in_mode)(proposal.controls, proposal.sequence)
        return evaluator.candidate(controls, start=proposal.start)

    return jax.vmap(scored)(proposals)


_evaluate_few, _evaluate_many = quickly_compiled(_evaluate), compiled(_evaluate)
