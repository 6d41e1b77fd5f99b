"""This checkout against an earlier one, on one core: four kernels, and the command."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import report
from benchmarks.timing import race

HERE = Path(__file__).parents[1]
# Each job is run in both checkouts, and gives samples whose means must agree.
JOBS = {
    "Lotka-Volterra, bootstrap filter of 1,000": ("filtered('lotka_volterra', 8)", 1.4),
    "Autoregulation, bootstrap filter of 1,000": ("filtered('autoregulation', 16)", 1.3),
    "Abakaliki, guided filter of 100": ("filtered('abakaliki', 2000, ssm.Auxiliary(100))", 1.3),
    "A leap among a million people": ("tau_leap.with_jaxssm()[:, -1]", 1.5),
}
_WORKER = """
import functools, sys
import numpy as np
import jaxssm as ssm
from benchmarks import tau_leap

study_of = functools.cache(lambda name: getattr(ssm.studies, name)())

def filtered(name, repeats, filter=ssm.Bootstrap(1000)):
    study = study_of(name)
    found = ssm.loglik(0, study.model, study.data, study.params, filter=filter, repeats=repeats)
    return found[np.isfinite(found)]

for _ in sys.stdin:
    values = np.asarray({job}, float)
    print(values.mean(), values.var(ddof=1) / len(values), flush=True)
"""


def start(checkout: Path, *arguments: Any, **settings: str) -> subprocess.Popen:
    own = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = own | {"PYTHONPATH": str(checkout.resolve())} | settings
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], cwd=checkout, env=environment, **pipes)


def ask(worker: subprocess.Popen) -> list[float]:
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def agree(ours: list[float], theirs: list[float]) -> bool:
    return abs(ours[0] - theirs[0]) < 4.5 * np.sqrt(ours[1] + theirs[1])


def command(checkout: Path, folder: str) -> float:
    """The seconds that `python -m jaxssm abakaliki` takes, with its cache in `folder`."""
    began, arguments = time.perf_counter(), ("abakaliki", "--plot", f"{folder}/fit.png")
    with start(checkout, "-m", "jaxssm", *arguments, XDG_CACHE_HOME=folder) as process:
        process.communicate()
    if process.returncode:
        raise SystemExit(f"The command failed in {checkout}.")
    return time.perf_counter() - began


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("baseline", type=Path, help="the earlier checkout")
    args, rows = parser.parse_args(), []
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for label, (job, target) in JOBS.items():
        script = _WORKER.format(job=job)
        with start(HERE, "-c", script) as ours, start(args.baseline, "-c", script) as theirs:
            calls = (functools.partial(ask, worker) for worker in (ours, theirs))
            rows.append(race(label, *calls, target, agree))
    times = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            times.append([command(checkout, folder) for checkout in (args.baseline, HERE, HERE)])
    theirs, *ours = np.min(times, axis=0)
    for label, seconds, target in zip(("first", "second"), ours, (2, 4), strict=True):
        row = {
            "ours (s)": seconds,
            "other (s)": theirs,
            "ratio": theirs / seconds,
            "target": target,
        }
        rows.append({"benchmark": f"The command on Abakaliki, {label} run", **row})
    report.write(args.out, "release", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
