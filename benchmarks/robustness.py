"""Fits under outliers: the Gaussian filter, two adaptive ABC filters, and the true density."""

from typing import Any

import numpy as np
import pandas as pd

import jaxssm as ssm
from benchmarks import report

STUDIES = {
    "lotka_volterra": lambda noise: ssm.studies.lotka_volterra(noise=noise),
    "autoregulation": lambda noise: ssm.studies.autoregulation(variant=noise),
}
# The total of protein says little about autoregulation's other rates, so they are fixed.
IDENTIFIED = {"autoregulation": ["c4", "c8"]}
NOISES = ("gaussian", "cauchy")
METHODS = ("Gaussian filter", "Gaussian ABC", "Cauchy ABC", "true density")
# A filter grows until its variance is below the first, and is not run if it stays above the second.
HIGHEST_VARIANCE, HOPELESS_VARIANCE = 1.5, 10


def methods(name: str, noise: str, particles: int) -> dict[str, tuple[ssm.ReactionModel, Any]]:
    gaussian = STUDIES[name]("gaussian").model
    noise_free = (
        {"prey": "prey", "predator": "predator"}
        if name == "lotka_volterra"
        else {"protein": "P + 2 * P2"}
    )
    found = {
        "Gaussian filter": (gaussian, ssm.Bootstrap(particles)),
        "Gaussian ABC": (gaussian.replace(observe=noise_free), ssm.ABC(particles, "gaussian")),
        "Cauchy ABC": (gaussian.replace(observe=noise_free), ssm.ABC(particles, "cauchy")),
    }
    # With Gaussian noise the first is the true density.
    return found | (
        {"true density": (STUDIES[name](noise).model, ssm.Bootstrap(particles))}
        if noise == "cauchy"
        else {}
    )


def sized(model: ssm.ReactionModel, study: Any, filter: Any, most: int) -> tuple[Any, float]:
    """Double the filter until its variance at the truth is low enough, and return both."""
    while True:
        logs, _ = report.timed(
            ssm.loglik, 0, model, study.data, study.params, filter=filter, repeats=128
        )
        variance = float(np.var(logs, ddof=1))
        if variance <= HIGHEST_VARIANCE or 2 * filter.particles > most:
            return filter, variance
        filter = filter.resized(2 * filter.particles)


def near_the_truth(study: Any, names: list[str]) -> ssm.Posterior:
    """Return a start that gives every method the same small first steps."""
    noise = np.random.default_rng(0).normal(0, 0.08, (len(names), 1, 256))
    draws = {name: study.params[name] * np.exp(z) for name, z in zip(names, noise, strict=True)}
    return ssm.Posterior("the truth", draws, {"ess": 256, "warnings": []})


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=600)
    parser.add_argument("--all-rates", action="store_true", help="six of autoregulation's, not two")
    parser.add_argument("--particles", type=int, default=128, help="the least size of a filter")
    parser.add_argument("--max-particles", type=int, default=1024)
    args = parser.parse_args()
    for name in args.studies:
        laws = [rate for rate, prior in STUDIES[name]("gaussian").priors.items() if callable(prior)]
        rows, free = [], laws if args.all_rates else IDENTIFIED.get(name, laws)
        drawing, axes = report.figure(len(NOISES), len(free), width=2.4, sharey="col")
        for noise, panels in zip(NOISES, axes, strict=True):
            study = STUDIES[name](noise)
            start = near_the_truth(study, free)
            priors = {**study.params, **{rate: study.priors[rate] for rate in free}}
            for label, (model, least) in methods(name, noise, args.particles).items():
                filter, variance = sized(model, study, least, args.max_particles)
                row = {"noise": noise, "method": label, "filter": str(filter), "variance": variance}
                if not variance < HOPELESS_VARIANCE:
                    rows.append(row)
                    continue
                call = {"filter": filter, "draws": args.draws, "warmup": args.draws // 2}
                posterior, seconds = report.timed(
                    ssm.pmmh, 1, model, study.data, priors, start=start, **call
                )
                table, place = posterior.summary(), METHODS.index(label)
                truth = pd.Series(study.params)[table.index]
                missed = table.index[(truth < table["2.5%"]) | (truth > table["97.5%"])]
                rows.append(
                    row
                    | {
                        "acceptance": posterior.diagnostics["acceptance"],
                        "least ESS": table["ess"].min(),
                        "most R-hat": table["r_hat"].max(),
                        "95% intervals miss": ", ".join(missed) or "none",
                        "seconds": seconds,
                    }
                )
                print(rows[-1], posterior, flush=True)
                for ax, (parameter, found) in zip(panels, table.iterrows(), strict=True):
                    spread = np.diff(found[["2.5%", "50%", "97.5%"]].to_numpy())[:, None]
                    ax.errorbar(
                        place,
                        found["50%"],
                        spread,
                        fmt="o",
                        color=report.COLOURS[place],
                        label=label,
                    )
                    ax.axhline(truth[parameter], color="black", linewidth=0.6, label="truth")
                    ax.set(
                        ylabel=parameter,
                        xticks=[],
                        xlim=(-0.5, 3.5),
                        xlabel=f"{noise.title()} noise",
                        yscale="log" if name == "autoregulation" else "linear",
                    )
        handles, labels = axes[-1, 0].get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        drawing.legend(
            unique.values(),
            unique,
            loc="outside upper center",
            ncols=5,
            title="Medians and 95% intervals",
        )
        report.write(args.out, f"robustness_{name}", pd.DataFrame(rows), drawing)


if __name__ == "__main__":
    main()
