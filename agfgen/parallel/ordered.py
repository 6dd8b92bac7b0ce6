"""Uses up the results of parallel work in their order and as they come, so that no large table is ever held twice."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from agfgen.parallel.threads import parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_GROWTH = 50  # of the room in one step, as the first results may be far from typical
_SPARE = 2  # of the room, against what the first results suggest. What is never written takes no memory.


def map_in_order(work: Callable[[Item], Result], take: Callable[[Item, Result], None], items: Sequence[Item]) -> None:
    """`take` gets each item with its result, one at a time. So sums do not depend on the threads."""
    waiting: dict[int, Result] = {}  # results whose turn has not come, by the number of the item
    lock = threading.Lock()
    done = 0

    def take_those_in_turn() -> None:
        nonlocal done
        while done in waiting:
            take(items[done], waiting.pop(done))
            done += 1

    def work_and_take(number: int) -> None:
        waiting[number] = work(items[number])
        if lock.acquire(blocking=False):  # or else another thread is at it
            try:
                take_those_in_turn()
            finally:
                lock.release()

    parallel_map(work_and_take, range(len(items)))
    take_those_in_turn()


class _Stack:
    """Room for some `count` of arrays, one after another along their last axis. Each of their rows is contiguous."""

    def __init__(self, like: NDArray, count: int) -> None:
        self._room = np.empty((*like.shape[:-1], 0), like.dtype)
        self._outgrown: list[NDArray] = []  # the used part of each earlier room
        self._used = 0
        self._count = count
        self._reserved = 0

    def reserve(self, size: int) -> NDArray:
        """The place of the next array."""
        self._reserved += 1
        start = self._used
        self._used += size
        if self._used > self._room.shape[-1]:
            self._outgrown.append(self._room[..., :start])
            expected_rest = self._used * (self._count / self._reserved - 1)
            spare = int(min(_SPARE * expected_rest, _MOST_GROWTH * self._used))
            self._room = np.empty((*self._room.shape[:-1], self._used + spare), self._room.dtype)
        return self._room[..., start : self._used]

    def whole(self) -> NDArray:
        """Once all places are filled."""
        start = 0
        for room in self._outgrown:
            self._room[..., start : room.shape[-1]] = room[..., start:]
            start = room.shape[-1]
        if self._room.ndim == 1:
            self._room.resize(self._used, refcheck=False)  # or scipy would copy it, to free the rest
            return self._room
        return self._room[..., : self._used]


def stacked_map(work: Callable[[Item], Sequence[NDArray]], items: Sequence[Item]) -> list[NDArray]:
    """Each of the arrays that `work` gives, joined over one or more items that are about alike in size."""
    stacks: list[_Stack] = []
    unfilled: deque[tuple[NDArray, NDArray]] = deque()  # places, and their arrays

    def reserve(_: Item, parts: Sequence[NDArray]) -> None:
        if not stacks:
            stacks.extend(_Stack(part, len(items)) for part in parts)
        unfilled.extend((stack.reserve(part.shape[-1]), part) for stack, part in zip(stacks, parts, strict=True))

    def fill() -> None:
        with suppress(IndexError):  # there is none left
            while True:
                np.copyto(*unfilled.popleft())

    def fill_and_work(item: Item) -> Sequence[NDArray]:
        fill()  # on all threads, as fresh pages are slow
        return work(item)

    map_in_order(fill_and_work, reserve, items)
    fill()
    return [stack.whole() for stack in stacks]
