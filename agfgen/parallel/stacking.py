"""Joins the results of parallel work as they come, so that no large table is ever held twice."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from agfgen.parallel.threads import parallel_map

Item = TypeVar("Item")

_SPARE = 1.5  # of the room, against what the first results suggest. What is never written takes no memory.


class _Stack:
    """Arrays, one after another along their last axis. Each of their rows is contiguous."""

    def __init__(self, first: NDArray[np.generic]) -> None:
        self._room = np.empty((*first.shape[:-1], 0), first.dtype)
        self._used = 0

    def append(self, part: NDArray[np.generic], share: float) -> None:
        """With this part, it has about that `share` of all."""
        end = self._used + part.shape[-1]
        if end > self._room.shape[-1]:
            size = end if share == 1 else int(_SPARE * end / share)
            room = np.empty((*part.shape[:-1], size), part.dtype)
            room[..., : self._used] = self.whole()
            self._room = room
        self._room[..., self._used : end] = part
        self._used = end

    def whole(self) -> NDArray[np.generic]:
        return self._room[..., : self._used]


def stacked_map(work: Callable[[Item], Sequence[NDArray]], items: Sequence[Item]) -> list[NDArray]:
    """Each of the arrays that `work` gives, joined over one or more items that are about alike in size."""
    stacks: list[_Stack] = []
    waiting: dict[int, Sequence[NDArray]] = {}  # results whose turn has not come, by the number of the item
    lock = threading.Lock()
    done = 0

    def stack_those_in_turn() -> None:
        nonlocal done
        while done in waiting:
            parts = waiting.pop(done)
            if not done:
                stacks.extend(map(_Stack, parts))
            done += 1
            for stack, part in zip(stacks, parts, strict=True):
                stack.append(part, done / len(items))

    def work_and_stack(number: int) -> None:
        waiting[number] = work(items[number])
        if lock.acquire(blocking=False):  # or else another thread is at it
            try:
                stack_those_in_turn()
            finally:
                lock.release()

    parallel_map(work_and_stack, range(len(items)))
    stack_those_in_turn()
    return [stack.whole() for stack in stacks]
