"""How a batch is divided among cores and devices. It changes rounding, but no random number."""

import math
import os
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

from jaxssm.runtime.arrays import on_cpu
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.execution.memory import host_memory

# A block of this many lanes fits a core's own cache.
CPU_BLOCK_LANES = 8192
_ACCELERATOR_BLOCK_LANES = 2**22
# Below this, handing a block to another thread costs more than it saves.
_LEAST_LANES_PER_THREAD = 32

Devices = tuple[Any, ...]
# What a user gives as `devices`: a number of them, "all", JAX devices, or None for the default.
DeviceRequest: TypeAlias = int | Literal["all"] | jax.Device | Sequence[jax.Device] | None


class Layout(NamedTuple):
    """The size of a batch's blocks, and the threads or devices that run them."""

    # A kernel takes this many runs per call, on each device.
    block: int
    threads: int
    devices: Devices
    # This is set if a few large runs leave cores free, among which XLA may split each kernel.
    spare_cores: bool = False
    # This is set if the large sums run along the last axis, where XLA's library is the faster.
    library_sums: bool = False

    @classmethod
    def plan(
        cls, runs: int, lanes_per_run: int, devices: Devices = (), bytes_per_lane: int = 256
    ) -> "Layout":
        """Plans equal blocks, enough for every worker, and none too large for its memory."""
        threads = thread_count() if on_cpu() and not devices else 1
        threads = max(1, min(threads, runs * lanes_per_run // _LEAST_LANES_PER_THREAD))
        workers = len(devices) or threads
        room = device_memory(devices) // (2 * blocks_in_flight(threads) * bytes_per_lane)
        most_lanes = min(CPU_BLOCK_LANES if on_cpu(devices) else _ACCELERATOR_BLOCK_LANES, room)
        largest = max(1, most_lanes // lanes_per_run)
        if runs >= 8 * workers * largest:
            # One size for all large batches, which then share their compiled code.
            return cls(largest, threads, devices)
        blocks = math.ceil(runs / largest / workers) * workers
        spare_cores = runs < threads and lanes_per_run > CPU_BLOCK_LANES
        return cls(math.ceil(runs / blocks), threads, devices, spare_cores)


def blocks_in_flight(threads: int) -> int:
    """Returns how many blocks are launched at once.

    With a second block queued for every core, none waits for Python to hand it the next.
    """
    return 2 * threads if threads > 1 else 1


def thread_count() -> int:
    """Returns the number of cores that this process may use."""
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1


def read_devices(devices: DeviceRequest) -> Devices:
    """Returns the JAX devices that a user asked for, or () for the default device."""
    if devices is None:
        return ()
    found = jax.devices()
    if isinstance(devices, str) and devices == "all":
        return tuple(found)
    if isinstance(devices, int) and not isinstance(devices, bool) and 1 <= devices <= len(found):
        return tuple(found[:devices])
    listed = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if (
        listed
        and all(isinstance(d, jax.Device) for d in listed)
        and len(set(listed)) == len(listed)
    ):
        return listed
    raise ModelError(
        f"devices must be 'all', a list of distinct JAX devices, or a number from 1 to the "
        f"{len(found)} that JAX sees, not {devices!r:.60}."
    )


def device_memory(devices: Devices = ()) -> int:
    """Returns the bytes of memory of the first local device, or else those of the host."""
    own = [device for device in devices if device.process_index == jax.process_index()]
    device = (own or jax.local_devices())[0]
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def check_fits(size: float, what: str, cure: str, memory: int | None = None) -> None:
    """Raises `ModelError` if `what` takes more bytes than there are, and advises `cure`."""
    memory = host_memory() if memory is None else memory
    if size > memory:
        raise ModelError(
            f"{what} would take about {size / 1e9:,.1f} GB, but there are {memory / 1e9:,.1f} GB "
            f"of memory. {cure}"
        )
