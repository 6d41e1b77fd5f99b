"""`Fit`: what `mle` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A maximum of the likelihood.

    Attributes:
        method: The optimiser, which is "IF2" or "L-BFGS".
        params: The fitted values and the fixed ones, ready for `simulate` or `loglik`.
        loglik: A fresh estimate at `params`.
        standard_error: The Monte Carlo error of `loglik`, which is 0 where that is exact.
        starts: Where each start ended, with its log-likelihood. The best was refined after the
            last iteration of `trace`.
        trace: The parameters and log-likelihood by start and iteration. IF2's log-likelihoods
            there are those of a model with perturbed parameters.
        warnings: The text of each warning that the search gave.
    """

    method: str
    params: Mapping[str, Any]
    loglik: float
    standard_error: float
    starts: pd.DataFrame
    trace: pd.DataFrame
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        error = f" ± {self.standard_error:.3f}" if self.standard_error else ""
        values = (
            f"  {name}: {np.array2string(np.asarray(v), formatter={'float': '{:.6g}'.format})}"
            for name, v in self.params.items()
        )
        notes = (f"Warning: {text}" for text in self.warnings)
        return "\n".join(
            [f"Maximum by {self.method}, log-likelihood {self.loglik:.3f}{error}", *values, *notes]
        )
