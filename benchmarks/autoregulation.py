"""SMC² on the autoregulatory network, with its intervals against the true rates."""

import numpy as np
import pandas as pd

import jaxssm as ssm
from benchmarks import report

FILTERS = {"default": None, "auxiliary": ssm.Auxiliary(128), "bootstrap": ssm.Bootstrap(256)}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--variants", nargs="+", choices=["d1", "d2"], default=["d1"])
    parser.add_argument("--filters", nargs="+", choices=FILTERS, default=["default"])
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--max-particles", type=int, default=16_384)
    args = parser.parse_args()
    drawing, axes = report.figure(1, len(args.variants), width=5, height=3.4, sharey=True)
    rows = []
    for variant, ax in zip(args.variants, axes[0], strict=True):
        study = ssm.studies.autoregulation(variant=variant)
        for number, label in enumerate(args.filters):
            call = {
                "filter": FILTERS[label],
                "draws": args.draws,
                "max_particles": args.max_particles,
            }
            posterior, seconds = report.timed(
                ssm.smc2, 0, study.model, study.data, study.priors, **call
            )
            table = posterior.summary()
            truth, places = pd.Series(study.params)[table.index], np.arange(len(table))
            spread = [table["50%"] - table["2.5%"], table["97.5%"] - table["50%"]]
            ax.errorbar(
                places + 0.15 * (number + 1),
                table["50%"],
                spread,
                fmt="o",
                color=report.COLOURS[number],
                label=label,
            )
            rows.append(
                {
                    "data": variant,
                    "draws": args.draws,
                    "filter": str(posterior.filter),
                    "minutes": seconds / 60,
                    "ESS": table["ess"].min(),
                    "last acceptance": posterior.diagnostics["acceptance"],
                    "log evidence": posterior.log_evidence,
                    "95% intervals miss": ", ".join(
                        table.index[(truth < table["2.5%"]) | (truth > table["97.5%"])]
                    )
                    or "none",
                    "warnings": len(posterior.diagnostics["warnings"]),
                }
            )
            print(posterior, flush=True)
        ax.plot(places, truth, "kx", label="truth")
        ax.set_xticks(places, table.index)
        ax.set(title=variant.upper(), yscale="log", xlabel="rate", ylabel="median and 95% interval")
    drawing.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    report.write(
        args.out,
        "_".join(["autoregulation", *args.variants, str(args.draws)]),
        pd.DataFrame(rows),
        drawing,
    )


if __name__ == "__main__":
    main()
