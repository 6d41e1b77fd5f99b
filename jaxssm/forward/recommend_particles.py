"""`recommend_particles`: the filter size for a given variance."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxssm.data.table import Data
from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter
from jaxssm.forward.filter_setup import filter_seed
from jaxssm.models.shared.binding import BoundModel, report
from jaxssm.models.shared.model import Model
from jaxssm.runtime.errors import DataError, positive_number, whole_number


class Recommendation(NamedTuple):
    """The filter to use, and the variance, share of dead runs and events at each size tried."""

    filter: Filter
    table: pd.DataFrame

    @property
    def particles(self) -> int:
        return self.filter.particles


def recommend_particles(
    key: Any,
    model: Model,
    data: Data,
    params: Mapping[str, Any] | None = None,
    *,
    filter: Filter | None = None,
    variance: float = 1.0,
    particles: Sequence[int] = (),
    repeats: int = 100,
) -> Recommendation:
    """Measure the variance of the log-likelihood against the particle count, and recommend one.

    Give `params` near the posterior mode. The recommended filter is `filter` resized, or the
    cheapest exact one, for a variance of about `variance`. The table covers half and twice its
    size, and any sizes in `particles`.
    """
    seed, bound = filter_seed(key), BoundModel.of(model, params, {}, "params")
    target, repeats = positive_number("variance", variance), whole_number("repeats", repeats, 2)
    sizes = {whole_number("particles", size) for size in particles}
    filters = tuning.candidates(bound.process) if filter is None else (filter,)
    estimator = Estimator(bound.process, bound.rows(data), filters[0], bound.shapes, repeats)
    values = bound.params({}, 1)
    first, _ = estimator.run(seed, values, 1)
    report(bound.process, first.failure, first.given_up, "particle", "got weight zero")
    best = tuning.choose(estimator, filters, seed.child("tuning"), values, 1, target)
    if best.dead_share == 1:
        raise DataError(
            f"At these parameters every run of {best.filter} died. Try parameters nearer the "
            "data, and see run_filter(...).ess for the row at which the particles die."
        )
    size = best.filter.particles
    sizes = (
        sizes | {max(1, size // 2), size, 2 * size}
        if best.filter.is_noisy(bound.process)
        else {size}
    )
    found = [
        tuning.measure(
            estimator.using(best.filter.resized(n)), seed.child("table", n), values, 1, repeats
        )
        for n in sorted(sizes)
    ]
    index = pd.Index(sorted(sizes), name="particles")
    return Recommendation(
        best.filter, pd.DataFrame([n[1:] for n in found], index, ["variance", "dead", "cost"])
    )
