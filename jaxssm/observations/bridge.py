"""How a network's reactions move its observed columns, for filters that guide their particles."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxssm.observations.laws import LAWS
from jaxssm.observations.rows import Cell
from jaxssm.observations.text import Distributed, Exact, Observation
from jaxssm.reactions.expressions import ZERO, Expression, Number, call, evaluate
from jaxssm.reactions.linear import linear_form
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array


class Target(NamedTuple):
    """A column whose mean is linear in the counts."""

    observation: Exact | Distributed
    mean: Expression
    # One firing of each reaction adds this much to the mean.
    slopes: tuple[Expression, ...]

    @property
    def column(self) -> str:
        return self.observation.columns[0]

    @property
    def exact(self) -> bool:
        return isinstance(self.observation, Exact)

    def gap(self, scope: Mapping[str, Array], cell: Cell) -> Array:
        """Return the data minus the mean."""
        if isinstance(self.observation, Exact):
            return self.observation.gap(scope, cell)
        return cell.value - evaluate(self.mean, scope)

    def variance(self, scope: Mapping[str, Array], mean: Array) -> Array:
        """Return the variance that the observation's noise has when its mean is `mean`."""
        if isinstance(self.observation, Exact):
            return 0.0
        variance = LAWS[self.observation.law].variance
        assert variance is not None
        return variance(mean, *self.observation.values(scope))


class Bridge(NamedTuple):
    """How each reaction moves the observed columns, which is what a guide needs to know."""

    network: Network
    targets: tuple[Target, ...]

    @classmethod
    def of(cls, network: Network, observations: tuple[Observation, ...]) -> "Bridge":
        """Return the bridge to those observations that can serve as targets."""
        found = (_target(network, entry) for entry in observations)
        return cls(network, tuple(target for target in found if target))


def _target(network: Network, entry: Observation) -> Target | None:
    """Return a target if the mean is linear in the counts and some reaction moves it."""
    if isinstance(entry, Exact):
        mean = entry.expression
    elif isinstance(entry, Distributed) and (mean_of := LAWS[entry.law].mean):
        mean = mean_of(*entry.arguments)
    else:
        return None
    if (form := linear_form(mean, network.changes)) is None:
        return None
    slopes = []
    for j in range(len(network.reactions)):
        changes = ((c, network.changes[name][j]) for name, c in form.coefficients.items())
        terms = [call("*", c, Number(float(change))) for c, change in changes if change]
        slopes.append(call("+", *terms) if len(terms) > 1 else (terms or [ZERO])[0])
    return Target(entry, mean, tuple(slopes)) if any(s != ZERO for s in slopes) else None
