"""The reference solvers against closed forms and independently known rates."""

import pytest
from numpy import cos, inf, pi, sin

from reference import Flow, element_rate, fourier_rate, volume_rate

PERIODIC = (False, False)
CHANNEL = Flow(0.02, (2, 1), open=("x1_min", "x1_max"), transport=lambda x1, x2, theta: (0.1, 0))
BREAKWATER = Flow(0.01, solid=lambda x1, x2: (abs(x1 - 0.385) < 0.002) & (x2 < 0.9))


def assert_agrees(estimate, known, digits_error=0.0):
    """The estimate is good to 0.5%, and the known rate lies within its own error."""
    assert estimate.error < 0.005 * abs(known)
    assert abs(estimate.rate - known) <= estimate.error + digits_error


def test_faint_fine_jets():
    def jets(x1, x2, theta):
        return 1 + 0.1 * sin(2 * pi * theta[0]) + 0.03 * sin(2 * pi * 30 * x2), 0

    flow = Flow(1e-4, (2, 1), PERIODIC, alpha=(0.7,), transport=jets)
    assert_agrees(fourier_rate(flow), -2.237e-3, 5e-7)


@pytest.mark.parametrize("solver", [fourier_rate, volume_rate])
def test_a_high_harmonic(solver):
    def shear(x1, x2, theta):
        return sin(2 * pi * 32 * theta[0]) * sin(2 * pi * x2), 0

    flow = Flow(0.045, (4, 1), PERIODIC, alpha=(0.01,), transport=shear)
    assert_agrees(solver(flow), -0.2675, 5e-5)


def test_two_frequencies_give_taylors_dispersion():
    kappa, speed, alpha, k = 0.05, 0.3, (0.5, 0.5 * 2**0.5), 2 * pi / 8

    def shear(x1, x2, theta):
        return speed * (sin(2 * pi * theta[0]) + sin(2 * pi * theta[1])) * sin(2 * pi * x2), 0

    mixing = kappa * (2 * pi) ** 2
    dispersion = sum(speed**2 / 4 * mixing / (mixing**2 + (2 * pi * f) ** 2) for f in alpha)
    flow = Flow(kappa, (8, 1), PERIODIC, alpha=alpha, transport=shear)
    assert_agrees(fourier_rate(flow), -(kappa + dispersion) * k**2, 1e-5)


def test_close_rates_are_told_apart_along_an_orbit():
    def drift(x1, x2, theta):
        return 0.1 * sin(2 * pi * theta[0]), 0.1 * sin(2 * pi * theta[1])

    flow = Flow(0.05, (1.02, 1), PERIODIC, alpha=(0.5, 0.31), transport=drift)
    assert_agrees(fourier_rate(flow), -0.05 * (2 * pi / 1.02) ** 2, 1e-4)


@pytest.mark.slow
def test_a_beat_too_slow_to_follow_is_not_passed_as_accurate():
    def shear(x1, x2, theta):
        return 0.3 * (sin(2 * pi * theta[0]) + sin(2 * pi * theta[1])) * sin(2 * pi * x2), 0

    flow = Flow(0.1, (2, 1), PERIODIC, alpha=(0.5, 0.500001), transport=shear)
    assert fourier_rate(flow, most_waves=1).error == inf


def test_waves_and_volumes_agree_between_walls():
    def gyre(x1, x2, theta):
        return 0.1 * (sin(pi * x1) + sin(2 * pi * theta[0]) * sin(2 * pi * x1)) * sin(pi * x2)

    flow = Flow(0.02, walls=(True, True), alpha=(0.5,), stream=gyre)
    waves = fourier_rate(flow)
    assert_agrees(volume_rate(flow), waves.rate, waves.error)


def test_a_moving_surface():
    flow = Flow(
        0.02,
        (1, 0.25),
        alpha=(1,),
        transport=lambda x1, x2, theta: (1.4 * sin(2 * pi * theta[0]) * sin(pi * x1), 0),
        column=lambda x1, x2, theta: 1 + 0.7 * cos(pi * x1) * cos(2 * pi * theta[0]),
    )
    assert_agrees(volume_rate(flow, cells=(8, 1), levels=(3, 4, 6)), -0.2795981)


def test_open_ends():
    exact = -0.02 * (pi / 2) ** 2 - 0.1**2 / (4 * 0.02)
    assert_agrees(volume_rate(CHANNEL), exact)
    assert_agrees(element_rate(CHANNEL, lambda x1, x2: (x1, x2)), exact)


def test_a_thin_wall():
    assert_agrees(volume_rate(BREAKWATER, breaks=((0.383, 0.387), (0.9,))), -0.0138, 5e-5)


def test_a_grid_bent_into_a_half_disc():
    def polar(radius, turn):
        return radius * cos(pi * turn), radius * sin(pi * turn)

    # 1.8411838 is the first zero of J₁′.
    assert_agrees(element_rate(Flow(0.02), polar), -0.02 * 1.8411838**2)
