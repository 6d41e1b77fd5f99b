"""`infer` on panels of single-cell traces, with shared decay and each cell's own transcription."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxssm as ssm
from benchmarks.shared import report

MODEL = ssm.ReactionModel(
    """
    transcription: 0 -> M, rate = k
    decay:         M -> 0, rate = d
    """,
    initial={"M": 0},
    observe={"signal": "Normal(M, sd)"},
)
TRUTH = {"d": 0.2, "sd": 2.0, "mu": 1.0, "tau": 0.4}
PRIORS = {
    "d": dist.LogNormal(-1.5, 1),
    "sd": dist.LogNormal(0.5, 0.7),
    "mu": dist.Normal(1, 1),
    "tau": dist.HalfNormal(0.5),
    "k": ssm.Each(lambda p: dist.LogNormal(p["mu"], p["tau"])),
}


def traces(cells: int) -> ssm.Panel:
    """The gene is switched on at t = 0, and each cell is imaged 20 times."""
    params = {"d": TRUTH["d"], "sd": TRUTH["sd"], "k": dist.LogNormal(TRUTH["mu"], TRUTH["tau"])}
    paths = ssm.simulate(0, MODEL, params, np.arange(1, 21), paths=cells)
    return ssm.Panel({cell: paths.data(cell) for cell in range(cells)}, dimension="cell")


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--cells", nargs="+", type=int, default=[50])
    args, rows = parser.parse_args(), []
    for cells in args.cells:
        panel = traces(cells)
        # Every fit pays for its own compiling.
        jax.clear_caches()
        posterior, seconds = report.timed(ssm.infer, 0, MODEL, panel, PRIORS)
        table = posterior.summary().loc[list(TRUTH)]
        rows.append(
            {
                "cells": cells,
                "filter": str(posterior.filter),
                "seconds": seconds,
                "ESS": table.loc["d", "ess"],
                "ms per effective draw": 1000 * seconds / table.loc["d", "ess"],
                "farthest truth (sds)": (abs(table["mean"] - pd.Series(TRUTH)) / table["sd"]).max(),
                "warnings": len(posterior.diagnostics["warnings"]),
            }
        )
        print(rows[-1], flush=True)
    report.write(args.out, "cells", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
