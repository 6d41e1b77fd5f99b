"""PMMH under outliers: the Gaussian filter, two adaptive ABC filters, and the true density."""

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
    parser.add_argument("--draws", type=int, default=750)
    parser.add_argument("--particles", type=int, default=100)
    args = parser.parse_args()
    particles = args.particles
    for name in args.studies:
        rows, free = [], 3 if name == "lotka_volterra" else 6
        drawing, axes = report.figure(len(NOISES), free, width=2.4, sharey="col")
        for noise, panels in zip(NOISES, axes, strict=True):
            study = STUDIES[name](noise)
            # All methods start from the same rough fit, under the true density.
            rough = {"filter": ssm.Bootstrap(particles), "max_particles": particles, "draws": 256}
            start, _ = report.timed(ssm.smc2, 0, study.model, study.data, study.priors, **rough)
            for label, (model, filter) in methods(name, noise, particles).items():
                call = {"filter": filter, "draws": args.draws, "start": start}
                posterior, seconds = report.timed(
                    ssm.pmmh, 1, model, study.data, study.priors, **call
                )
                table, place = posterior.summary(), METHODS.index(label)
                truth = pd.Series(study.params)[table.index]
                missed = table.index[(truth < table["2.5%"]) | (truth > table["97.5%"])]
                rows.append(
                    {
                        "noise": noise,
                        "method": label,
                        "acceptance": posterior.diagnostics["acceptance"],
                        "least ESS": table["ess"].min(),
                        "most R-hat": table["r_hat"].max(),
                        "95% intervals miss": ", ".join(missed) or "none",
                        "seconds": seconds,
                    }
                )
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
