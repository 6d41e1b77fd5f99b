"""`Every`: the times of an event that repeats."""

from dataclasses import dataclass
from typing import Any

from jaxssm.data.time.conversion import as_time
from jaxssm.runtime.errors import DataError, ModelError, positive_number


@dataclass(frozen=True)
class Every:
    """The `when` of an `Event` that repeats for ever.

    Args:
        period: The time from one firing to the next, in days if the model's `t0` is a date.
        start: The time or date of the first firing. By default it is one period after `t0`.

    >>> Every(7, start=3)
    Every(period=7.0, start=3)
    """

    period: float
    start: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", positive_number("The period of Every", self.period))
        try:
            if self.start is not None:
                as_time(self.start, "start")
        except DataError:
            raise ModelError(f"Every starts at a time or a date, not {self.start!r:.60}.") from None
