"""One pass of the direct method under a guide's hazards, with its importance weight."""

import itertools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.runtime.arrays import Array, Tree, as_float, float_type, total
from jaxssm.runtime.numerics.elementary import positive_log
from jaxssm.simulators.gillespie.direct import Jumps, LaneConstants, Lanes
from jaxssm.simulators.protocol import Guide


@dataclass(frozen=True)
class Guided(Jumps):
    """The direct method under a guide's hazards h*, in place of the model's hazards h.

    A pass's log ratio is log(h_j / h*_j) - (h_0 - h*_0) x wait, where j is the reaction that fires
    and h_0 is the total hazard. A wait that the window's end cuts short has only the second term.

    A pass gives a time, a reaction and a log ratio, and must fit them in the clock to stay one
    kernel. So the imaginary part is the log ratio, whose last few bits are replaced by a code: the
    reaction chosen, then one code for none yet, and one for a lane that has ended. Such a lane
    keeps its number of passes in the real part. `extra` sums the log ratios, one pass late.
    """

    guide: Guide
    # Most lanes end within a few passes, which one steep narrowing suits best.
    narrowings = (6,)

    def begin(self, live: Array) -> Array:
        code = jnp.where(live, self._ended - 1, self._ended)
        return lax.complex(as_float(~live), self._pack(jnp.zeros(live.shape, float_type()), code))

    def extra(self, zeros: Array) -> Tree:
        return zeros

    def running(self, lanes: Lanes) -> Array:
        return self._unpack(lanes.clock)[1] != self._ended

    def passes(self, lanes: Lanes) -> Array:
        return jnp.nan_to_num(lanes.clock.real)

    def log_ratio(self, lanes: Lanes) -> Array:
        return lanes.extra + self._unpack(lanes.clock)[0]

    def step(self, counter: Array, lanes: Lanes, given: LaneConstants, since: Array = 0) -> Lanes:
        last_log_ratio, pending = self._unpack(lanes.clock)
        state, now = self.network.fire(lanes.state, pending), lanes.clock.real
        scope, duration = {**given.params, **state}, self.window.duration - since
        hazards = self.hazards(scope, given)
        guided = self.guide(scope, hazards, duration - now)
        sums = list(itertools.accumulate(guided))
        wait, chosen = self.draw(counter, sums, given)
        # XLA gives a quotient with several users a kernel of its own, unless this stands between.
        wait = jnp.maximum(wait, 0)
        faulty, running = self.faulty(hazards, total(hazards), given), pending != self._ended
        goes_on, spent = ~faulty & (now + wait < duration), jnp.minimum(wait, duration - now)

        log_hazard_ratio = positive_log(entry_at(hazards, chosen) / entry_at(guided, chosen))
        log_ratio_term = (
            jnp.where(goes_on, log_hazard_ratio, 0) - (total(hazards) - sums[-1]) * spent
        )
        log_ratio_term = jnp.where(running & ~faulty, log_ratio_term, 0)
        stopped = jnp.where(faulty, jnp.nan, as_float(counter + 1))
        real = jnp.where(running, jnp.where(goes_on, now + wait, stopped), now)
        clock = lax.complex(
            real, self._pack(log_ratio_term, jnp.where(running & goes_on, chosen, self._ended))
        )
        state = self.exposed(state, scope, jnp.where(running & ~faulty, spent, 0))
        return Lanes(state, clock, lanes.extra + last_log_ratio)

    @property
    def _ended(self) -> int:
        """This is the code of a lane that has ended."""
        return len(self.network.reactions) + 1

    @property
    def _mask(self) -> int:
        """This selects the low bits that hold the code."""
        return 2 ** self._ended.bit_length() - 1

    def _pack(self, log_ratio_term: Array, code: Array) -> Array:
        """Rounds away the low bits of a log ratio, and puts `code` in their place."""
        bits = _bits(log_ratio_term)
        rounded = (bits + (self._mask + 1) // 2) & ~self._mask
        return lax.bitcast_convert_type(rounded | code.astype(bits.dtype), log_ratio_term.dtype)

    def _unpack(self, clock: Array) -> tuple[Array, Array]:
        """Returns the log ratio and the code that a clock holds."""
        bits = _bits(clock.imag)
        return lax.bitcast_convert_type(bits & ~self._mask, float_type()), bits & self._mask


def _bits(value: Array) -> Array:
    """Reads a float's bits as an integer of the same size."""
    return lax.bitcast_convert_type(value, np.dtype(f"int{8 * value.dtype.itemsize}"))


def entry_at(values: list[Array], index: Array) -> Array:
    """Returns values[index], lane by lane."""
    found = values[0]
    for j, value in enumerate(values[1:], 1):
        found = jnp.where(index == j, value, found)
    return found
