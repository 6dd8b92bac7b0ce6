"""The paper's experiments at their quick sizes."""

import numpy as np
import paper_convergence
import paper_inf_sup
import paper_moving_body
import paper_spheres
import paper_spiral_pipe
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The grid does not resolve")]


def test_errors_and_condition_numbers_have_the_papers_rates(tmp_path):
    for name, table in paper_convergence.main(out=tmp_path).items():
        order, rates = 3 if name == "order 3" else 2, np.log2(table[0] / table[-1]) / (len(table) - 1)
        assert np.all(rates[:3] > np.array([order + 1, order, order]) - 0.2)
        assert name == "unaggregated" or -2.6 < rates[3] < -1.5
    assert (tmp_path / "convergence_2d.png").is_file()


def test_only_the_unaggregated_space_feels_the_position(tmp_path):
    numbers = paper_moving_body.main(out=tmp_path)
    assert numbers["serendipity"].max() < 3 * numbers["serendipity"].min()
    assert numbers["unaggregated"].max() > 1e6 * numbers["serendipity"].max()


def test_inf_sup_constant_stays_away_from_zero_and_stabilisation_raises_it(tmp_path):
    constants = np.hstack(paper_inf_sup.main(out=tmp_path))
    assert constants.min() > 0.5
    assert np.all(constants[::2] >= constants[1::2])


def test_mass_and_forces_balance_round_the_spheres(tmp_path):
    assert paper_spheres.main(out=tmp_path) == pytest.approx((0, 0), abs=1e-7)


def test_spiral_pipe_follows_poiseuilles_law(tmp_path):
    ratio, *defects = paper_spiral_pipe.main(out=tmp_path)
    assert ratio == pytest.approx(1, abs=0.01)
    assert defects == pytest.approx([0, 0], abs=1e-7)
