"""A stiff solver for Diffrax: RODAS, the L-stable Rosenbrock method of Hairer and Wanner.

It solves linear systems only. Diffrax's own implicit solvers iterate to a tolerance, which
float32 cannot meet near an equilibrium.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve

from jaxssm.runtime.arrays import Array, total

_GAMMA = 0.25
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
# Each stage has a time, a weight of df/dt, and weights of the earlier stages in its
# state and in its right-hand side.
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_IN_STATE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_IN_SIDE = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834),
)


class Rodas(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar[Any] = diffrax.ODETerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Array, t1: Array, y0: Array, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Array, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Array,
        t1: Array,
        y0: Array,
        args: Any,
        solver_state: None,
        made_jump: Array,
    ) -> Any:
        """Takes one step of six stages, of which the last is also the estimate of its error."""
        size = t1 - t0
        drift, jacobian = jax.jacfwd(terms.vf, (0, 1))(t0, y0, args)
        factors = lu_factor(jnp.eye(len(y0), dtype=y0.dtype) - _GAMMA * size * jacobian)
        stages: list[Array] = []
        for time, weight, in_state, in_side in zip(
            _TIMES, _DRIFTS, _IN_STATE, _IN_SIDE, strict=True
        ):
            y = y0 + total(a * stage for a, stage in zip(in_state, stages, strict=True))
            side = size * (terms.vf(t0 + time * size, y, args) + weight * size * drift)
            side += total(c * stage for c, stage in zip(in_side, stages, strict=True))
            stages.append(lu_solve(factors, _GAMMA * side))
        y1 = y + stages[-1]
        return y1, stages[-1], {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
