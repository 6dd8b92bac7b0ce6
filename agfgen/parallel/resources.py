"""The memory and the threads that a run may use, once the ranks have shared what the system allows."""

import ctypes
import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from agfgen.parallel import limits, world
from agfgen.parallel.limits import Limit

MAX_CELLS = 2**27 * world.SIZE  # so that every vertex, edge and face of a rank has a 32-bit number

# Address space for one thread more: the stacks of a pool's and a team's thread, and an arena of malloc.
_BYTES_PER_THREAD = 80 * 2**20
_THREADS_SHARE = 0.25  # of what ulimit allows
_IDLE_BYTES = 0.25e9  # of one process: Python and its libraries


def _shares(own: list[Limit]) -> list[Limit]:
    """This rank's part of each limit. Collective."""
    pools = {limit.pool for limit in own}
    users = Counter(chain.from_iterable(world.collect_on_host(pools)))
    return [replace(limit, amount=limit.amount / users[limit.pool]) if limit.pool else limit for limit in own]


def _tightest(found: list[Limit]) -> Limit:
    return min(found, key=lambda limit: limit.amount)


def _measure_memory() -> Limit:
    """Ranks get equal work, so the one with the least memory sets the limit of all. Collective."""
    own = _tightest(_shares(limits.memory_limits()))
    least = _tightest(world.collect(own))
    return replace(least, amount=least.amount * world.SIZE)


def _measure_threads() -> int:
    """Collective."""
    own = limits.allowed_cores()
    users = Counter(chain.from_iterable(world.collect_on_host(own)))
    cores = math.floor(math.fsum(1 / users[core] for core in own) + 1e-9)
    quotas = [math.ceil(quota.amount) for quota in _shares(limits.core_quotas())]
    affordable = [1 + int(_THREADS_SHARE * limit.amount / _BYTES_PER_THREAD) for limit in limits.ulimits()]
    return max(1, min([cores, *quotas, *affordable]))


# The ranks agree on import, so that asking later is no collective call. A plain run may set its limits after that.
_AGREED_MEMORY = _measure_memory() if world.DISTRIBUTED else None
_AGREED_THREADS = _measure_threads() if world.DISTRIBUTED else None


def usable_memory() -> int:
    """In bytes, for all ranks together, and the same on each."""
    return int((_AGREED_MEMORY or _measure_memory()).amount)


def idle_memory() -> float:
    """About how many bytes all ranks together hold before they start on a problem."""
    return _IDLE_BYTES * world.SIZE


def describe_memory() -> str:
    limit = _AGREED_MEMORY or _measure_memory()
    holder = "This run has" if world.SIZE == 1 else f"The {world.SIZE} ranks together have"
    return f"{holder} {limit.amount / 1e9:.1f} GB, as {limit.source} allows"


def usable_threads() -> int:
    """For this rank."""
    return _AGREED_THREADS or _measure_threads()


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed, for that thread alone. Other C libraries have no such call."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
