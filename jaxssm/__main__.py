"""`python -m jaxssm STUDY`: fit a study, print its summary, and save a plot."""

import argparse
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jaxssm import studies
from jaxssm.inference.infer.sampler import LEAST_ESS, infer
from jaxssm.inference.infer.weighing import DRAWS_PER_ESS
from jaxssm.inference.pmmh import pmmh
from jaxssm.inference.smc2 import smc2
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.errors import DataError, ModelError, RunWarning, whole_number

# The option that each study takes, beyond its data.
_OPTIONS = {"seitl": "stages", "lotka_volterra": "noise", "autoregulation": "variant"}
_SAMPLERS: dict[str, Callable[..., Posterior]] = {"infer": infer, "smc2": smc2, "pmmh": pmmh}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m jaxssm", description="Fit a ready-made study.", allow_abbrev=False
    )
    parser.add_argument("study", choices=[name for name in studies.__all__ if name.islower()])
    parser.add_argument("--data", type=Path, help="your own CSV, instead of the study's data")
    parser.add_argument("--sampler", choices=list(_SAMPLERS), default="infer")
    parser.add_argument(
        "--draws",
        type=int,
        help="per chain; by default 4000 for infer, which are worth a quarter as many independent "
        "ones, 2000 for smc2, and 1000 for pmmh",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, help="where to save the plot; STUDY.png by default")
    parser.add_argument("--stages", type=int, help="for seitl: 1, 2 or 4")
    parser.add_argument("--noise", help="for lotka_volterra: gaussian or cauchy")
    parser.add_argument("--variant", help="for autoregulation: d1, d2, gaussian or cauchy")
    parser.add_argument(
        "--no-cache", action="store_true", help="keep no compiled code for the next run"
    )
    return parser


def main(arguments: Sequence[str] | None = None, *, keeps_compiled_code: bool = False) -> None:
    """Fit the study that the command line names, print its summary, and save its plot.

    Args:
        arguments: The command line. By default it is this process's own.
        keeps_compiled_code: Whether to turn on JAX's persistent cache, for the whole process.
    """
    from matplotlib.backend_bases import FigureCanvasBase

    parser = _parser()
    args = parser.parse_args(arguments)
    options = {
        name: getattr(args, name) for name in _OPTIONS.values() if getattr(args, name) is not None
    }
    for name in options.keys() - {_OPTIONS.get(args.study)}:
        parser.error(f"{args.study} does not take --{name}.")
    plot = args.plot or Path(f"{args.study}.png")
    if (
        plot.is_dir()
        or not os.access(plot.parent, os.W_OK)
        or plot.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes()
    ):
        parser.error(f"cannot write {plot}. Give --plot a .png, .pdf or .svg in a writable folder.")
    if keeps_compiled_code and not args.no_cache:
        _use_cache()
    began = time.perf_counter()
    try:
        study = getattr(studies, args.study)(args.data, **options)
        sampler, size = _SAMPLERS[args.sampler], _size(args.sampler, args.draws)
        with warnings.catch_warnings():
            # The printed summary repeats the warnings.
            warnings.simplefilter("ignore", RunWarning)
            posterior = sampler(args.seed, study.model, study.data, study.priors, **size)
    except (DataError, ModelError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    print(f"{posterior}\nfitted in {time.perf_counter() - began:.0f} s", flush=True)
    _save_plot(posterior, plot)
    print(f"plot saved to {plot}")


def _use_cache() -> None:
    """Turn on JAX's persistent cache, in the user's own folder unless they have named one."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        try:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            # Code is compiled for one processor, and machines may share a home folder.
            folder = Path(base or Path.home() / ".cache", "jaxssm", platform.node())
            # Whoever can write to the cache can run code, so it is private.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _size(sampler: str, draws: int | None) -> dict[str, int]:
    """Return the argument that makes the sampler give this many draws, or a few more."""
    if draws is None:
        return {}
    if sampler != "infer":
        return {"draws": draws}
    return {"ess": max(-(-whole_number("draws", draws, 10) // DRAWS_PER_ESS), LEAST_ESS)}


def _save_plot(posterior: Posterior, path: Path) -> None:
    """Save each parameter's posterior as a panel, with up to three panels in a row."""
    from matplotlib.figure import Figure

    count = len(posterior.draws)
    columns = min(count, 3)
    figure = Figure((3.6 * columns, 2.8 * -(-count // columns)), layout="constrained")
    posterior.plot(
        ax=[figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    )
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    main(keeps_compiled_code=True)
