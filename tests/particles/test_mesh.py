"""With a coast, a varying depth and a moving surface."""

import numpy as np
import pytest
from basins import CHANNEL, LAGOON, RATES, basin
from scipy import stats

import mather_hpc as mh


def moved(flow, count, dt, steps, ids=None):
    everywhere = np.ones(len(flow.mesh.points), bool)
    tracker = flow.space().tracker(np.zeros(flow.driving), dt, 3, count, everywhere)
    ids = np.arange(count) if ids is None else ids
    x = np.ascontiguousarray(tracker.start(ids, count)[0])
    before = tracker.coordinates(x.T)
    tracker.move(x, ids, len(ids), 0, steps)
    return before, tracker.coordinates(x.T), x[0] >= 0


@pytest.mark.parametrize(("dt", "steps"), [(0.02, 150), (0.6, 5)], ids=["short", "long"])
def test_a_spread_in_proportion_to_the_depth_stays_so(dt, steps):
    _, x, inside = moved(basin("lagoon", 0.05), 60_000, dt, steps)
    radii, angles = np.linspace(0.3, 1, 5), np.linspace(-np.pi, np.pi, 9)
    radius = np.hypot(*x.T)
    assert inside.all() and radius.min() > 0.297 and radius.max() < 1 + 1e-9
    counts = np.histogram2d(np.maximum(radius, 0.3), np.arctan2(x[:, 1], x[:, 0]), [radii, angles])[
        0
    ]
    # ∫H over each ring's sector, at t = 3, when H = 1.2 + 0.6 x1 − 0.3 x2
    volumes = 0.6 * np.outer(np.diff(radii**2), np.diff(angles))
    volumes += np.outer(np.diff(radii**3) / 3, np.diff(0.6 * np.sin(angles) + 0.3 * np.cos(angles)))
    assert (
        stats.chisquare(counts.ravel(), volumes.ravel() / volumes.sum() * counts.sum()).pvalue
        > 0.01
    )


@pytest.mark.slow
def test_the_escape_rate_of_cs1_is_lambda():
    seiche = "0.15*pi*sin(2*pi*theta1)*(x1^2 + x2^2 - 1)/(1.2 + 0.6*x1)"  # no turning, so λ is real
    flow = mh.flow_from_case(LAGOON, {"flow.velocity": [0, seiche], "domain.spacing": 0.05})
    spectrum = mh.solve(flow, count=1)
    assert spectrum.leading.imag == 0
    survival = mh.run_particles(
        mh.find_sets(spectrum, method="CS1"), count=12_000, dt=0.0125, check_every=0.0125
    )
    # Checking at intervals hides brief exits, which slows the escape by a few per cent.
    assert 0.92 < survival.escape_rate / spectrum.leading.real < 1.03


def test_an_open_channel_loses_particles_at_its_rate():
    x, n = np.linspace(0, 2, 2001), np.arange(1, 9)[:, None]
    left, right = (np.mean(np.exp(k * x) * np.sin(n * np.pi * x / 2), axis=1) for k in (-2.5, 2.5))
    exact = 2 * left * right @ np.exp(12 * (-0.02 * (np.pi * n[:, 0] / 2) ** 2 - 0.125))
    # Exits between two steps go unseen, which lengthens the channel by 1.2ε√dt, or 0.8%.
    assert moved(mh.flow_from_case(CHANNEL), 10_000, 0.005, 2400)[2].mean() == pytest.approx(
        exact, abs=0.015
    )


def test_a_turning_disc_and_the_noise_on_a_sphere():
    flow = mh.flow_from_function(
        lambda theta, x: [-x[1], x[0]],
        epsilon=1e-9,
        size=[2, 2],
        origin=[-1, -1],
        inside=lambda x: 1 - x[0] ** 2 - x[1] ** 2,
    )
    before, after, _ = moved(flow, 500, np.pi / 2, 1)
    assert np.abs(after - before @ [[0, 1], [-1, 0]]).max() < 0.03
    sphere = basin("sphere")
    before, after = (
        sphere.mesh.surface.embed(x) / 6.371e6
        for x in moved(sphere, 20_000, 2 * np.pi * 1e5, 10)[:2]
    )
    assert (before * after).sum(axis=1).mean() == pytest.approx(
        np.exp(RATES["sphere"] * 2e6 * np.pi), abs=0.012
    )


def test_a_path_does_not_depend_on_its_neighbours():
    flow = basin("lagoon", 0.1)
    assert np.array_equal(
        moved(flow, 700, 0.05, 40)[1][2::3], moved(flow, 700, 0.05, 40, np.arange(2, 700, 3))[1]
    )


def test_default_particles_end_within_the_stated_work(monkeypatch, capsys):
    monkeypatch.setattr("mather_hpc.particles.schedule.WORK", 0.05)
    survival = mh.run_particles(mh.find_sets(mh.solve(basin("disc", 0.15), count=1)))
    assert survival.particles == 2000 and survival.extrapolated
    assert "core-seconds" in capsys.readouterr().err
