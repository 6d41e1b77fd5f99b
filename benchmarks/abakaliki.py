"""SMC² on Abakaliki against the exact posterior, untuned and under the four published filters."""

from typing import Any

import numpy as np
import pandas as pd

import jaxssm as ssm
from benchmarks import report

# Of the logs, from the master equation and quadrature.
EXACT = {
    "beta mean": -7.0139,
    "beta sd": 0.2044,
    "gamma mean": -2.5145,
    "gamma sd": 0.2476,
    "evidence": -62.812,
}
FILTERS = {
    "default": None,
    "bootstrap": ssm.Bootstrap(100),
    "alive": ssm.Alive(16),
    "linear": ssm.Auxiliary(32),
    "ratio": ssm.Auxiliary(32, "ratio"),
}
SUSCEPTIBLE = 118


def errors(posterior: ssm.Posterior) -> dict[str, float]:
    found: dict[str, Any] = {"evidence": posterior.log_evidence}
    for name, draws in posterior.draws.items():
        found |= {f"{name} mean": np.log(draws).mean(), f"{name} sd": np.log(draws).std()}
    return {name: found[name] - value for name, value in EXACT.items()}


def intervals(study: ssm.studies.Study, filter: Any, draws: int) -> pd.DataFrame:
    """Every fifth day, by `update`, since R0 needs the joint draws."""
    posterior, rows = (
        ssm.smc2(0, study.model, study.data[:1], study.priors, filter=filter, draws=draws),
        {},
    )
    for day in range(1, len(study.data) + 1, 5):
        posterior = posterior.update(day, study.data[:day])
        table = posterior.to_frame().assign(R0=lambda t: SUSCEPTIBLE * t["beta"] / t["gamma"])
        rows[day] = table.quantile([0.025, 0.5, 0.975]).unstack()
    return pd.DataFrame(rows).T


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=list(FILTERS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--draws", type=int, default=5000)
    args = parser.parse_args()
    study, rows = ssm.studies.abakaliki(), []
    drawing, axes = report.figure(1, 3, height=3)
    for label, colour in zip(args.filters, report.COLOURS, strict=False):
        call = {"filter": FILTERS[label], "draws": args.draws}
        runs = [
            report.timed(ssm.smc2, seed, study.model, study.data, study.priors, **call)
            for seed in range(args.seeds)
        ]
        found = pd.DataFrame([errors(posterior) for posterior, _ in runs])
        common = {
            "filter": label,
            "particles": np.median([posterior.diagnostics["particles"] for posterior, _ in runs]),
            "seconds": np.median([seconds for _, seconds in runs]),
        }
        rows += [
            common | {"error": "bias", **found.mean()},
            common | {"error": "rmse", **(found**2).mean() ** 0.5},
        ]
        print(pd.DataFrame(rows[-2:]).to_string(index=False), flush=True)
        over_time = intervals(study, runs[0][0].filter, args.draws)
        for ax, name in zip(axes[0], ("beta", "gamma", "R0"), strict=True):
            ax.plot(over_time[name][0.5], color=colour, label=label)
            ax.plot(over_time[name][[0.025, 0.975]], color=colour, linestyle="--", linewidth=1)
            ax.set(xlabel="day", ylabel=name)
    drawing.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=len(args.filters),
        title="Medians and 95% intervals",
    )
    report.write(args.out, "abakaliki_" + "_".join(args.filters), pd.DataFrame(rows), drawing)


if __name__ == "__main__":
    main()
