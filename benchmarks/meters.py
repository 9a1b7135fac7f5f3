"""Measuring time and memory."""

import os
import threading
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Self, TypeVar

import psutil
import torch

Key = TypeVar("Key", bound=Hashable)


def seconds(job: Callable[[], object]) -> float:
    """The wall-clock time of one call, including any work that it leaves queued on a GPU."""
    start = time.perf_counter()
    job()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def processor_seconds(job: Callable[[], object], rounds: int = 1) -> float:
    """The least processor time of some calls."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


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


class PeakMemory:
    """Samples the resident memory of some processes together, by default this one, every 5 ms.

    With ``files=False``, pages that only mirror a mapped file are left out, if the system can tell.

    Attributes:
        peak: The most that was seen within the ``with`` block, in bytes.
        growth: How far that lies above the memory at its start.
    """

    def __init__(self, pids: Sequence[int] = (), files: bool = True) -> None:
        self._files = files
        self._processes = [psutil.Process(pid) for pid in pids or [os.getpid()] if psutil.pid_exists(pid)]
        self._done, self._thread = threading.Event(), threading.Thread(target=self._watch)

    def __enter__(self) -> Self:
        self._start = self.peak = self._resident()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self.peak = max(self.peak, self._resident())
        self.growth = self.peak - self._start

    def _watch(self) -> None:
        while not self._done.wait(0.005):
            with suppress(psutil.NoSuchProcess):
                self.peak = max(self.peak, self._resident())

    def _resident(self) -> int:
        sizes = [process.memory_info() for process in self._processes if process.is_running()]
        return sum(size.rss - (0 if self._files else getattr(size, "shared", 0)) for size in sizes)
