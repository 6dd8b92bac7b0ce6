"""Runs a kernel's tasks on the team of C threads, which answers in microseconds."""

import numpy as np

from agfgen.arrays import SINGLE, Integers
from agfgen.codegen.source import Source
from agfgen.jit.library import Struct, load
from agfgen.jit.staples import TEAM
from agfgen.parallel.threads import thread_count


def run(source: Source, kernel: str, job: Struct, ends: Integers) -> int:
    """Task i covers the range from ends[i] to ends[i + 1]. Returns what a task that failed returned, or 0."""
    is_single = job.precision is not None and job.precision == SINGLE
    return load(TEAM).run(thread_count(), is_single, load(source).address(kernel), job, len(ends) - 1, ends)


def balanced_ends(work: Integers, size: int) -> Integers:
    """The ends of tasks of about `size`, from the running total of work before each item and after the last."""
    marks = np.arange(work[0], work[-1], size)
    ends = np.concatenate([[0], np.searchsorted(work, marks), [len(work) - 1]])
    return np.unique(ends).astype(np.int64)
