"""When a sampler changes its filter, and to what."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxssm.filters.estimation import tuning
from jaxssm.filters.estimation.estimator import Estimator
from jaxssm.filters.protocol import Filter, checked
from jaxssm.models.shared.process import Process
from jaxssm.runtime.arrays import Array
from jaxssm.runtime.random.streams import Seed

# Variances of the log-likelihood: the one aimed for, and the one past which chains stick.
TARGET_VARIANCE = 1.5
HIGH_VARIANCE = 2.5


class FilterChoice(NamedTuple):
    """One of the filters on offer, and its size."""

    place: int
    particles: int

    def of(self, filters: Sequence[Filter]) -> Filter:
        return filters[self.place].resized(self.particles)

    @classmethod
    def among(cls, filters: Sequence[Filter], filter: Filter) -> "FilterChoice":
        return cls([type(option) for option in filters].index(type(filter)), filter.particles)


def offered(process: Process, filter: Any, most: int) -> tuple[Filter, ...]:
    return tuning.candidates(process, min(64, most)) if filter is None else (checked(filter),)


def best(
    estimator: Estimator,
    filters: Sequence[Filter],
    seed: Seed,
    points: Mapping[str, Array],
    most: int,
) -> tuple[FilterChoice, tuning.FilterNoise]:
    """For all the data, at eight points from the posterior."""
    found = tuning.choose(
        estimator, _sized(estimator, filters), seed, points, 8, TARGET_VARIANCE, most
    )
    return FilterChoice.among(filters, found.filter), found


def lower_variance(
    estimator: Estimator,
    filters: Sequence[Filter],
    seed: Seed,
    points: Mapping[str, Array],
    most: int,
    stop: int,
    power: float,
) -> FilterChoice | None:
    """A better filter, but only if noise is measured, so that a poor proposal grows nothing."""
    current = estimator.filter
    if not estimator.can_grow or current.particles >= most:
        return None
    if tuning.measure(estimator, seed, points, 8, 16, stop, power).variance < HIGH_VARIANCE:
        return None
    # The rows still to come will add their own variance.
    target = TARGET_VARIANCE * max(stop / estimator.length, 0.4)
    limit = min(most, 8 * current.particles)
    found = tuning.choose(
        estimator, _sized(estimator, filters), seed, points, 8, target, limit, stop, power
    ).filter
    # Never smaller, so that the restarts must end.
    least = current.particles * 2 if type(found) is type(current) else current.particles * 3 // 2
    return FilterChoice.among(
        filters, found.resized(min(max(found.particles, least, current.particles + 1), most))
    )


def surviving(
    estimator: Estimator,
    filters: Sequence[Filter],
    seed: Seed,
    points: Mapping[str, Array],
    most: int,
    stop: int,
    optional: bool,
) -> tuple[FilterChoice | None, int]:
    """A filter of which a fair share of runs at 64 points get through, and the largest size tried.

    Unless the change is `optional`, any survivor at the largest size will do.
    """
    size = estimator.filter.particles
    limit = min(most, max(tuning.HOPELESS_PARTICLES, 2 * size))
    while estimator.can_grow and size < limit:
        size = min(8 * size, limit)
        for place, filter in enumerate(filters):
            found, _ = estimator.using(filter.resized(size), runs=64).run(
                seed.child("survival", size), points, 64, stop
            )
            share = np.isfinite(found.loglik).mean()
            if share >= 0.1 or (share > 0 and size == limit and not optional):
                return FilterChoice(place, size), size
    return None, size


def _sized(estimator: Estimator, filters: Sequence[Filter]) -> list[Filter]:
    return [filter.resized(estimator.filter.particles) for filter in filters]
