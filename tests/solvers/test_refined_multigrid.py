"""Refinement costs few more iterations than the grid that it starts from."""

import pytest
from multigrid_problems import ON_WALL, channel_flow, poisson, round_a_ball, stokes

import agfgen as ag

MOST_GROWTH = 1.3


def refined(domain, where, levels):
    point = ON_WALL[: domain.dim]
    reach = (0.6 if domain.dim == 2 else 0.3) / 2**levels
    places = {"point": ag.Ball(point, 1e-7), "wall": "body", "box": ag.Box(point - reach, point + reach)}
    return domain.refine(places[where], levels)


@pytest.mark.parametrize("solve", [poisson, channel_flow])
@pytest.mark.parametrize("where, levels", [("point", 8), ("point", 14), ("wall", 4), ("box", 2), ("box", 14)])
def test_in_2d(solve, where, levels):
    domain = round_a_ball((16, 16))
    assert solve(refined(domain, where, levels)) <= MOST_GROWTH * solve(domain)


@pytest.mark.parametrize("where", ["point", "box"])
@pytest.mark.parametrize("levels, growth", [(8, MOST_GROWTH), (14, 1.5)])
def test_a_flow_that_moves_at_the_wall(where, levels, growth):
    """The pressure in the smallest cells magnifies the velocity's error by 2^levels, so the iteration goes deeper."""
    domain = round_a_ball((16, 16))
    assert stokes(refined(domain, where, levels)) <= growth * stokes(domain)


@pytest.mark.parametrize("solve", [poisson, stokes])
@pytest.mark.parametrize("where, levels", [("point", 3), ("point", 6), ("wall", 1), ("box", 6)])
def test_in_3d(solve, where, levels):
    domain = round_a_ball((8, 8, 8))
    assert solve(refined(domain, where, levels)) <= MOST_GROWTH * solve(domain)


@pytest.mark.parametrize("shift", [0.0, 0.011, 0.023, 0.037])
def test_the_darcy_term_survives_small_cells_at_a_wall(shift):
    """There the estimate of the mobility may have either sign."""
    point = ON_WALL[:2] + shift
    domain = ag.Domain(ag.Grid((0, 0), (1, 1), 16), ~ag.Ball(point - (0.2, 0.15), 0.25))
    deep = domain.refine(ag.Box(point - 4e-5, point + 4e-5), 14)
    assert channel_flow(deep) <= MOST_GROWTH * channel_flow(domain)
