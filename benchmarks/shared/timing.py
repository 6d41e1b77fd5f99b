"""Timing two ways to do one job, in turns, so that both meet the same machine."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

ROUNDS = 5


def race(
    label: str,
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    target: float | None = None,
    agree: Callable[[Any, Any], bool] | None = None,
    rounds: int = ROUNDS,
) -> dict[str, Any]:
    """A row of the speed table: each side's best time, and what its first call took beyond that."""
    answers, times = [None, None], np.zeros((rounds + 1, 2))
    for turn in range(rounds + 1):
        for side, call in enumerate((ours, theirs)):
            began = time.perf_counter()
            answers[side] = call()
            times[turn, side] = time.perf_counter() - began
    if agree is not None and not agree(*answers):
        raise AssertionError(f"{label}: the two sides disagree: {answers}")
    best = times[1:].min(axis=0)
    print(f"{label}: {best[1] / best[0]:.2f}", flush=True)
    compiling = np.maximum(times[0] - best, 0)
    return {
        "benchmark": label,
        "ours (s)": best[0],
        "other (s)": best[1],
        "ratio": best[1] / best[0],
        "target": target,
        "our compile (s)": compiling[0],
        "other compile (s)": compiling[1],
    }
