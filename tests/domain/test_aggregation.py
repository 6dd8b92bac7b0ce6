import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manufactured import unit_domain

import agfgen as ag
from agfgen.domain.aggregation import FAR

coordinates = st.floats(0.4, 0.6)  # so that a whole cell fits between the ball and the box


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sampled_from([2, 3]), st.tuples(coordinates, coordinates, coordinates), st.floats(0.2, 0.25), st.booleans())
def test_each_cut_cell_joins_a_near_whole_cell_through_wet_facets(dim, centre, radius, hole):
    ball = ag.Ball(centre[:dim], radius)
    mesh = unit_domain(dim, 14, ~ball if hole else ball).mesh
    roots, to_root = mesh.aggregates.piece_to_root, mesh.aggregates.steps_to_root
    assert np.array_equal(mesh.aggregates.is_root, mesh.fractions == 1)
    assert np.array_equal(mesh.leaves.positions + to_root, mesh.leaves.positions[roots])
    assert abs(to_root).max() <= FAR
    within = mesh.links.where(roots[mesh.links.below] == roots[mesh.links.above])
    linked = np.isin(np.arange(len(mesh)), [within.below, within.above])
    assert np.all(linked | mesh.aggregates.is_root)


def test_a_cell_does_not_join_the_nearer_root_behind_a_wall():
    """The cell from 0.5 to 0.6 touches a whole cell on its left, but only across solid."""
    with pytest.warns(ag.AgfgenWarning, match="does not resolve the solid"):
        mesh = unit_domain(2, 10, ~ag.Box((0.5, -1), (0.59, 2)) - ag.Box((0.69, -1), (0.7, 0.25))).mesh
    column = mesh.leaves.positions[:, 0] == 5
    assert column.sum() == 10
    assert np.all(mesh.aggregates.steps_to_root[column, 0] >= 0)


def test_the_wetter_facet_breaks_a_tie():
    """The corner cell is as near to the root on its left as to the one below, whose facet is half dry."""
    mesh = unit_domain(2, 2, ~ag.Box((0.75, 0.5), (2, 2))).mesh
    assert mesh.aggregates.steps_to_root[3].tolist() == [-1, 0]
