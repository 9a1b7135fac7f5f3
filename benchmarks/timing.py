"""Timing several sides in one run."""

import time
from collections.abc import Callable, Hashable, Mapping
from typing import TypeVar

import torch

Key = TypeVar("Key", bound=Hashable)


def seconds(job: Callable[[], object]) -> float:
    """The wall-clock time of one call, including any work that it leaves queued on a GPU."""
    start = time.perf_counter()
    job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(jobs: Mapping[Key, Callable[[], object]], rounds: int, pause: float = 0.15) -> dict[Key, float]:
    """Each job's best time. They take turns, so that a busy spell of the machine falls on all alike.

    The pause lets one library's spinning threads go to sleep before another's start.
    """
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            time.sleep(pause)
            best[name] = min(best[name], seconds(job))
    return best
