"""Effective draws per second of SMC², PMMH and data augmentation, from vague priors."""

import pandas as pd

import jaxssm as ssm
from benchmarks import report


def main() -> None:
    args = report.parser(__doc__).parse_args()
    study, rows = ssm.studies.sir_large(), []
    calls = {
        "smc2": (ssm.smc2, study.model, study.data),
        "pmmh": (ssm.pmmh, study.model, study.data),
        "sir_gibbs": (ssm.sir_gibbs, study.data.times, 1000),
    }
    for name, (sampler, *arguments) in calls.items():
        posterior, seconds = report.timed(sampler, 0, *arguments, study.priors)
        print(posterior, flush=True)
        table = posterior.summary()
        rows.append(
            {
                "sampler": name,
                "filter": str(posterior.filter or ""),
                **{
                    f"{p} {column}": table.loc[p, column]
                    for p in table.index
                    for column in ("mean", "sd")
                },
                "least ESS": table["ess"].min(),
                "seconds": seconds,
                "ESS per second": table["ess"].min() / seconds,
                "warnings": len(posterior.diagnostics["warnings"]),
            }
        )
    report.write(args.out, "sir_large", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
