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
NOISES = ("gaussian", "cauchy")
METHODS = ("Gaussian filter", "Gaussian ABC", "Cauchy ABC", "true density")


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


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--ess", type=int, default=200)
    parser.add_argument(
        "--particles", type=int, default=256, help="ABC's size, and the others' least"
    )
    parser.add_argument("--max-particles", type=int, default=2048)
    parser.add_argument("--max-seconds", type=float, default=300, help="for each fit")
    args = parser.parse_args()
    particles = args.particles
    limits = {"ess": args.ess, "max_particles": args.max_particles, "max_seconds": args.max_seconds}
    for name in args.studies:
        rows, free = [], 3 if name == "lotka_volterra" else 6
        drawing, axes = report.figure(len(NOISES), free, width=2.4, sharey="col")
        for noise, panels in zip(NOISES, axes, strict=True):
            study = STUDIES[name](noise)
            for label, (model, filter) in methods(name, noise, particles).items():
                posterior, seconds = report.timed(
                    ssm.infer, 0, model, study.data, study.priors, filter=filter, **limits
                )
                table, place = posterior.summary(), METHODS.index(label)
                truth = pd.Series(study.params)[table.index]
                missed = table.index[(truth < table["2.5%"]) | (truth > table["97.5%"])]
                rows.append(
                    {
                        "noise": noise,
                        "method": label,
                        "filter": str(posterior.filter),
                        "ESS": table["ess"].min(),
                        "Pareto k": posterior.diagnostics["pareto_k"],
                        "variance": posterior.diagnostics["loglik_variance"],
                        "95% intervals miss": ", ".join(missed) or "none",
                        "seconds": seconds,
                    }
                )
                print(noise, label, posterior, flush=True)
                for ax, (parameter, row) in zip(panels, table.iterrows(), strict=True):
                    spread = np.array([[row["50%"] - row["2.5%"]], [row["97.5%"] - row["50%"]]])
                    ax.errorbar(
                        place, row["50%"], spread, fmt="o", color=report.COLOURS[place], label=label
                    )
                    ax.axhline(truth[parameter], color="black", linewidth=0.6, label="truth")
                    ax.set(
                        ylabel=parameter,
                        xticks=[],
                        xlim=(-0.5, 3.5),
                        xlabel=f"{noise.title()} noise",
                        yscale="log" if free > 3 else "linear",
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
