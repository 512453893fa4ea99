"""The top Lyapunov exponent of a linear evolution.

An evolution is a function make_stepper(dt), which returns advance(state, time, steps).
"""

import numpy as np
from scipy.sparse.linalg import eigs

from .estimate import Estimate

MOST_MAPS, MOST_DECAY_TIMES = 80, 600


def top_exponent(make_stepper, start, driving, dt, tolerance):
    """The exponent, and the sizes that the state's entries reach on the slowest solution."""
    period = driving.period
    if period:
        dt = period / np.ceil(period / dt)
    advance = make_stepper(dt)
    state, decay_time = _settle(advance, start, dt)
    if period is None:
        steps = int(np.ceil(decay_time / 8 / dt))
        others = start * np.random.default_rng(0).standard_normal((3, len(start)))
        return _along_orbit(advance, [state, *others], steps, dt, driving.longest_beat, tolerance)
    unit = period or dt
    steps = round(np.ceil(decay_time / 2 / unit) * unit / dt)
    estimate, state = _of_period_map(advance, state, steps, dt, tolerance)
    sizes, leg = abs(state), max(steps // 7, 1)
    for first in range(0, steps - leg, leg):
        state = advance(state, first * dt, leg)
        sizes = np.maximum(sizes, abs(state) / np.linalg.norm(state))
    return estimate, sizes


def steady_exponent(operator, mass, is_closed, shift):
    """The rightmost of the eigenvalues near 0, leaving out the constant's in a closed basin.

    With open sides the rightmost of all is real, and so is among them. In a closed basin a
    pattern that is carried round very fast could be missed.
    """
    start = np.random.default_rng(0).random(operator.shape[0])
    count = 16 if is_closed else 1
    values = eigs(operator, count, mass, sigma=shift, v0=start, tol=1e-9)[0]
    return Estimate(np.sort(values.real)[-2 if is_closed else -1], 0.0)


def _settle(advance, state, dt):
    """A state rid of its fast parts, and a rough decay time."""
    time, steps = 0.0, 4
    while True:
        state = advance(state / np.linalg.norm(state), time, steps)
        decay = -np.log(np.linalg.norm(state))
        if not decay > -20 or steps > 1e7:
            raise ArithmeticError("the solution does not decay")
        if decay > 1 and time > 0:
            return state / np.linalg.norm(state), steps * dt / decay
        time, steps = time + steps * dt, 2 * steps


def _of_period_map(advance, state, steps, dt, tolerance):
    """Arnoldi's method, which unlike plain iteration tells close rates apart."""
    basis = np.zeros((MOST_MAPS + 1, len(state)), state.dtype)
    hessenberg = np.zeros((MOST_MAPS + 1, MOST_MAPS), state.dtype)
    basis[0] = state
    for count in range(1, MOST_MAPS + 1):
        image = advance(basis[count - 1], 0.0, steps)
        for _ in range(2):
            overlaps = basis[:count].conj() @ image
            hessenberg[:count, count - 1] += overlaps
            image = image - overlaps @ basis[:count]
        hessenberg[count, count - 1] = remainder = np.linalg.norm(image)
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        top = abs(values).argmax()
        decay = np.log(abs(values[top]))
        residual = remainder * abs(vectors[-1, top] / values[top])
        # Far below the tolerance, so that a slower mode that starts faint has time to show.
        if residual < 0.01 * tolerance * min(abs(decay), 1):
            break
        basis[count] = image / remainder
    mode = vectors[:, top] @ basis[:count]
    if np.isrealobj(state):
        mode = mode.real / np.linalg.norm(mode.real)
    return Estimate(decay / (steps * dt), residual / (steps * dt)), mode


def _along_orbit(advance, states, steps, dt, beat, tolerance):
    """The mean growth along one orbit, made longer until its parts agree.

    It follows several states: a single one can linger near the second mode, and look settled.
    So can an orbit shorter than the driving's slowest beat, whose error thus counts as infinite.
    """
    factors, sizes, decay, wanted = [], np.zeros(len(states[0])), 0.0, 24
    frame = np.linalg.qr(np.transpose(states))[0]
    while True:
        time = len(factors) * steps * dt
        images = [advance(state.copy(), time, steps) for state in frame.T]
        frame, factor = np.linalg.qr(np.transpose(images))
        factors.append(factor)
        decay -= np.log(abs(factor[0, 0]))
        if decay > wanted / 2:
            sizes = np.maximum(0.98 * sizes, abs(frame[:, 0]))
        spans_beats = time > 4 * beat
        if decay > wanted and (spans_beats or decay > MOST_DECAY_TIMES):
            logs, direction = _best_growth(factors[len(factors) // 4 :])
            rates, part = logs / (steps * dt), 2 * len(logs) // 3
            rate = _smooth_mean(rates)
            error = max(abs(_smooth_mean(some) - rate) for some in (rates[:part], rates[-part:]))
            wanted = 1.5 * decay
            if error < tolerance * abs(rate) or wanted > MOST_DECAY_TIMES:
                error = error if spans_beats else np.inf
                return Estimate(rate, error), np.maximum(sizes, abs(frame @ direction))


def _best_growth(factors):
    """The growth, leg by leg, of the combination that outlasts all others; and where it ends."""
    product = np.eye(len(factors[0]))
    for factor in factors:
        product = factor @ product
        product /= np.linalg.norm(product)
    direction, norms = np.linalg.svd(product)[2][0].conj(), []
    for factor in factors:
        direction = factor @ direction
        norms.append(np.linalg.norm(direction))
        direction /= norms[-1]
    return np.log(norms), direction


def _smooth_mean(values):
    # Under a smooth window, means of quasi-periodic signals converge much faster than 1/t.
    return np.average(values, weights=np.hanning(len(values) + 2)[1:-1])
