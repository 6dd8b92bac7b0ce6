"""Results are used in the order of their items, however the threads finish."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agfgen.parallel.ordered import map_in_order, stacked_map


@pytest.fixture(autouse=True, scope="module")
def threads():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AGFGEN_THREADS", "4")
        yield


def test_a_slow_item_keeps_its_turn():
    taken = []
    map_in_order(lambda n: time.sleep(0.02 * (n % 3 == 0)) or n * n, lambda *pair: taken.append(pair), range(10))
    assert taken == [(n, n * n) for n in range(10)]


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.sampled_from([0, 1, 7, 500, 40_000]), min_size=1, max_size=12))
def test_results_of_any_sizes_are_stacked(sizes):
    parts = [(np.arange(size) + 0.5 * n, np.full((3, size // 2), n)) for n, size in enumerate(sizes)]
    found = stacked_map(lambda part: part, parts)
    for stacked, arrays in zip(found, zip(*parts, strict=True), strict=True):
        assert np.array_equal(stacked, np.concatenate(arrays, axis=-1))
    assert all(row.flags.c_contiguous for row in found[1])
