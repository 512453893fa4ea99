import numpy as np
import pytest
from basins import RATES, basin
from scipy.integrate import solve_ivp

import mather_hpc as mh
from mather_hpc.cocycle.bundle import carried
from mather_hpc.runtime.lanes import new_lines
from mather_hpc.spaces.linear.explicit import ExplicitSteps
from mather_hpc.spaces.linear.implicit import Elimination, ImplicitSteps


@pytest.fixture(scope="module")
def lagoon():
    return basin("lagoon", 0.1).space()


@pytest.mark.parametrize("step", [None, 0.25], ids=["explicit", "implicit"])
def test_the_channels_slowest_mode_decays_at_its_rate(step):
    space = basin("channel", 0.04).space()
    x = space.flow.mesh.node_points[:, 0]
    mode = np.exp(2.5 * x) * np.sin(np.pi * x / 2)
    moved = carried(space.stepper(step or 0.005), mode[None], np.zeros(0), 3.0)[0]
    assert moved.real == pytest.approx(np.exp(3 * RATES["channel"]) * mode, abs=0.003 * mode.max())


@pytest.mark.parametrize("step", [0.01, 0.05], ids=["explicit", "implicit"])
def test_constants_and_mass_are_kept_and_the_variance_falls(lagoon, step):
    stepper, theta = lagoon.stepper(step, precise=True), np.array([0.1])
    start = np.vstack([lagoon.constant(), lagoon.bumps(10, seed=1)])
    moved = carried(stepper, start, theta, 0.7).real
    before, after = lagoon.weights(theta), lagoon.weights(theta + 0.35)
    assert moved[0] == pytest.approx(1, abs=1e-12)
    assert moved @ after == pytest.approx(start.real @ before, abs=0.05 * step**2)
    assert (moved[1:] ** 2 @ after < start[1:].real ** 2 @ before).all()


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_each_lane_factorises_its_own_matrix(lagoon, dtype, error):
    """Against Alexander's three stages, solved densely."""
    pattern, gamma, size = lagoon.system.pattern, 0.435866521508459, lagoon.system.own
    entries = [lagoon.flow.terms.at(np.array([k / 19]), lagoon.system.entries) for k in range(19)]
    scales = 0.05 / lagoon.system.volumes[0] * np.random.default_rng(0).uniform(0.5, 2, (19, size))
    steps, start = ImplicitSteps(Elimination(pattern), dtype), np.random.default_rng(1).random(size)
    factors = steps.prepare(zip(map(steps.arrange_entries, entries), scales, strict=True))
    for lu, matrix, scale in zip(factors, entries, scales, strict=True):
        z = scale[:, None] * pattern.matrix(matrix).toarray()
        slope = np.linalg.solve(np.eye(size) - gamma * z, z)
        first = slope @ start
        second = slope @ (start + (1 - gamma) / 2 * first)
        a, b = -(6 * gamma**2 - 16 * gamma + 1) / 4, (6 * gamma**2 - 20 * gamma + 5) / 4
        last = start + a * first + b * second
        lines = [new_lines(size, dtype)]
        lines[0][:, 0] = start
        steps.step(lu, lines, 1)
        assert lines[0][:, 0] == pytest.approx(last + gamma * slope @ last, abs=error)


def test_steps_that_share_a_matrix_follow_the_equation_and_have_a_transpose(monkeypatch):
    stream = "0.2*sin(pi*x1)*sin(pi*x2)*(1 + 0.8*cos(pi*x1)*sin(2*pi*theta1))"
    keys = {"stream": stream, "periods": [8], "diffusivity": 0.004, "depth": "1"}
    domain = {"size": [1, 1], "walls": [True, True], "spacing": 0.025}
    space = mh.flow_from_case({"flow": keys, "domain": domain}).space()
    stepper, theta, duration = space.stepper(), np.array([0.1]), 3.0
    start, other = space.bumps(2, seed=1).real

    def slope(time, c):
        entries = space.flow.terms.at(theta + time / 8, space.system.entries)
        return space.system.pattern.matrix(entries) @ c / space.system.volumes[0]

    exact = solve_ivp(slope, (0, duration), start, rtol=1e-7, atol=1e-9).y[:, -1]
    repeats, step = [], ExplicitSteps.step
    monkeypatch.setattr(
        ExplicitSteps, "step", lambda *given: repeats.append(given[-1]) or step(*given)
    )
    moved = carried(stepper, start[None], theta, duration)[0].real
    assert min(repeats) > 2
    assert moved == pytest.approx(exact, abs=1e-3 * np.ptp(exact))
    a, b = stepper.states(np.array([start, other]))[:, None]
    there, back = stepper.advance(a, theta, duration), stepper.advance(b, theta, duration, True)
    assert np.vdot(there, b) == pytest.approx(np.vdot(a, back), rel=1e-5)
