"""Each example gives an exact or published value, and its picture."""

import inspect
import math
import re
from pathlib import Path

import conjugate_heat
import eigenvalue
import ghost_penalty
import moving_heat
import narrow_gap
import neo_hookean
import numpy as np
import plate_with_hole
import poisson
import pytest
import schaefer_turek
import taylor_hood
from scipy.integrate import solve_bvp
from scipy.special import jn_zeros

import agfgen
from agfgen.jit.library import recording
from agfgen.solvers import direct

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(direct, "has_pardiso", lambda: False)  # as in a plain installation

    def run(example, **options):
        result = example.main(out=tmp_path, **options)
        assert (tmp_path / f"{example.__name__}.png").stat().st_size > 10_000
        return result

    return run


def test_poisson_matches_the_fourier_series(run):
    series = sum((-1) ** (k // 2) / (k**3 * math.cosh(k * math.pi / 2)) for k in range(1, 30, 2))
    assert run(poisson) == pytest.approx(1 / 8 - 4 / math.pi**3 * series, rel=1e-5)


def test_the_heated_pipe_has_the_nusselt_number_of_a_uniform_flux(run):
    assert run(conjugate_heat) == pytest.approx(48 / 11, rel=1e-4)


def test_the_drum_matches_the_bessel_zero(run):
    assert run(eigenvalue) == pytest.approx(jn_zeros(0, 1)[0] ** 2, rel=1e-7)


@pytest.mark.slow
def test_the_plate_has_kirschs_stress_concentration(run):
    assert run(plate_with_hole) == pytest.approx(3, abs=2e-3)


def shell_growth(pressure, mu=1, lam=2):
    """From the radial equation, in the deformed radius r and the radial stretch a."""

    def stress(stretch, a, b):
        return mu * stretch + (lam * np.log(a * b**2) - mu) / stretch

    def slopes(R, state):
        a, b = state[1], state[0] / R
        by_a, by_b = mu + (lam + mu - lam * np.log(a * b**2)) / a**2, 2 * lam / (a * b)
        return [a, (2 * (stress(b, a, b) - stress(a, a, b)) - by_b * (a - b)) / (R * by_a)]

    def ends(inner, outer):
        a, b = inner[1], inner[0] / 0.5
        return [stress(a, a, b) + pressure * b**2, stress(outer[1], outer[1], outer[0])]

    R = np.linspace(0.5, 1, 50)
    return solve_bvp(slopes, ends, R, [R, np.ones(50)], tol=1e-8).y[0, -1] - 1


@pytest.mark.slow
def test_the_rubber_shell_matches_the_radial_equation(run):
    assert run(neo_hookean) == pytest.approx(shell_growth(0.6), rel=3e-3)


@pytest.mark.slow
def test_heat_on_a_moving_domain_converges_at_second_order(run):
    assert run(moving_heat) < min(run(moving_heat, steps=8) / 3.3, 2e-4)


@pytest.mark.slow
def test_taylor_hood_gives_couettes_torque(run):
    assert run(taylor_hood) == pytest.approx(4 * math.pi * 0.4**2 / (1 - 0.4**2), rel=1e-4)


@pytest.mark.slow
def test_the_narrow_gap_has_the_force_of_a_cylinder_over_a_half_plane(run):
    height = 1.01
    focus = math.sqrt(height**2 - 1)
    assert run(narrow_gap) == pytest.approx(4 * math.pi / (math.log(height + focus) - focus / height), rel=1e-4)


@pytest.mark.slow
def test_the_ghost_penalty_converges_at_third_order(run):
    assert run(ghost_penalty) < min(run(ghost_penalty, cells=20) / 1.6**2.8, 4e-5)


@pytest.mark.slow
def test_schaefer_turek(run):
    drag, lift, difference = run(schaefer_turek)
    assert drag == pytest.approx(5.57953523384, abs=1e-4)
    assert lift == pytest.approx(0.010618948146, rel=0.01)
    assert difference == pytest.approx(0.11752016697, rel=0.005)


def test_the_reference_lists_every_public_name_with_its_arguments():
    rows = re.findall(r"^\| \[`(\w+)(.*?)`\]\(", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(name for name, _ in rows) == sorted(agfgen.__all__)
    for name, arguments in rows:
        if arguments and "…" not in arguments:
            parameters = inspect.signature(getattr(agfgen, name)).parameters.values()
            named = {p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
            assert named == set(re.findall(r"(?:^\(|, )([a-z_]+)", arguments)), name


@pytest.mark.slow
def test_no_form_or_element_kernel_has_a_stack_that_grows(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.generation import stack_use

    domain = agfgen.Domain(agfgen.Grid((0, 0, 0), (1, 1, 1), 3), agfgen.HalfSpace((0.9, 0.9, 0.9), (1, 1, 1)))
    with recording() as sources:
        w = agfgen.Function(agfgen.FunctionSpace(domain, "Q", 1))
        energy = w**3 * agfgen.dx + w**3 * agfgen.ds + w**3 * agfgen.dS
        agfgen.assemble(agfgen.derivative(agfgen.derivative(energy, w), w))
    kernels = {source.template: source for source in sources if source.template.startswith(("forms/", "elements/"))}
    assert len(kernels) >= 6
    for source in kernels.values():
        frames = stack_use(source)
        assert frames and [frame for frame in frames if frame[2] == "dynamic" or frame[1] > 2**16] == []
