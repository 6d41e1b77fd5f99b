"""The one loop that drives every sampler, with its progress bar and its checkpoint."""

import time
import typing
from collections.abc import Callable
from typing import Protocol, TypeVar

from jaxssm.inference.shared.checkpoint import Checkpoint, from_plain
from jaxssm.runtime.progress import progress_bar

State = TypeVar("State")


class Stepper(Protocol[State]):
    """A pure kernel: each state depends on the last one alone, so a saved one resumes exactly."""

    def step(self, state: State) -> State: ...

    def progress(self, state: State) -> tuple[int, int, str]:
        """Return the steps done, their total, and a remark for the progress bar."""


def drive(
    stepper: Stepper[State],
    init: Callable[[], State],
    label: str,
    progress: bool | None,
    checkpoint: Checkpoint | None = None,
    deadline: float | None = None,
) -> State:
    """Step to the end, from the state that the checkpoint holds as `label`, or else from `init`.

    It stops early after the first step that ends past `deadline`, a time by `time.monotonic`.
    """
    saved = None
    if checkpoint and label in checkpoint.stages:
        saved = from_plain(typing.get_type_hints(stepper.step)["return"], checkpoint.stages[label])
    # The bar opens first, since the first state may take a compilation or some tuning.
    with progress_bar(progress, 1, label) as bar:
        state = init() if saved is None else saved
        done, total, remark = stepper.progress(state)
        bar.begin(done, total, remark)
        try:
            while done < total:
                state = stepper.step(state)
                done, total, remark = stepper.progress(state)
                bar.report(done, total, remark)
                if checkpoint:
                    checkpoint.keep(label, state)
                if deadline is not None and time.monotonic() >= deadline:
                    break
        finally:
            # The last whole step is saved even after Ctrl-C or an error.
            if checkpoint and state is not saved:
                checkpoint.keep(label, state, now=True)
    return state
