"""The figures that are no maps: the spectrum, the survival curves, and a convergence study.

The leading eigenvalue is the rightmost that is not neutral. `fitting_unit` picks a readable unit
for a time, and returns its size in the result's unit (`scale`) and its name. So times are
divided by `scale`, and rates are multiplied by it. `AGREEMENT` is the relative difference within
which two rates confirm each other.
"""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mather_hpc.durations import fitting_unit
from mather_hpc.particles.survival import Curve
from mather_hpc.plots.colours import BLUE, GREEN, RED, set_colours
from mather_hpc.plots.style import WIDTH, legend_below, with_unit
from mather_hpc.plots.ticks import plain_ticks
from mather_hpc.results.convergence import Convergence
from mather_hpc.results.result import Result
from mather_hpc.trust.verdict import Check
from mather_hpc.tuning import AGREEMENT

_SINGLE_WIDTH, _LEGEND_ROW = 5.4, 0.17  # inches


def single_panel(draw: Callable[[Axes], None], width: float | None) -> Figure:
    """Return a figure of what `draw` puts on one axes, with the legend moved below."""
    width = width or _SINGLE_WIDTH
    figure = Figure((width, 0.65 * width + 0.8))
    axes = figure.subplots()
    draw(axes)
    axes.legend().remove()
    entries, _ = axes.get_legend_handles_labels()
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * max(len(entries) / 2 - 3, 0))
    legend_below(figure, entries)
    return figure


def draw_spectrum(result: Result, axes: Axes) -> None:
    """Draw the eigenvalues, or a record's singular values, with what the check found."""
    if result.flow.span:
        _draw_singular_values(result, axes)
    else:
        _draw_eigenvalues(result, axes)
    axes.legend()


def _draw_eigenvalues(result: Result, axes: Axes) -> None:
    spectrum = result.spectrum
    assert spectrum
    leading = spectrum.leading if len(spectrum.slowest) else None  # None if all are neutral
    scale, unit = fitting_unit(-1 / leading.real if leading else 1, result.flow.units)
    # The flow is real, so each eigenvalue's conjugate is one too.
    z = scale * np.append(spectrum.eigenvalues, spectrum.eigenvalues.conj())
    decaying, neutral = z[z.real != 0], z[z.real == 0]
    axes.axvline(0, color="0.6", linewidth=0.6)
    axes.plot(decaying.real, decaying.imag, "o", color=BLUE, markersize=3.5, label="eigenvalues")
    if len(neutral):
        axes.plot(neutral.real, neutral.imag, "x", color="0.4", markersize=4, label="neutral")
    if leading:
        pair = scale * np.array([leading, leading.conjugate()])
        axes.plot(
            pair.real, pair.imag, "o", color=RED, fillstyle="none", markersize=9, label="leading"
        )
    if check := result.check:
        _draw_exponents(check, scale, z.real.min(), axes)
    axes.set(
        xlabel=with_unit("rate of growth λ = Re z", _rate_unit(unit)),
        ylabel=with_unit("angular frequency η = Im z", _rate_unit(unit)),
    )
    axes.margins(y=0.08)
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _rate_unit(unit: str) -> str | None:
    singular = unit.removesuffix("s") if len(unit) > 2 else unit  # "days", but not "s" or "ms"
    return f"per {singular}" if unit else None


def _draw_exponents(check: Check, scale: float, leftmost: float, axes: Axes) -> None:
    """Draw the Sacker–Sell segments and the top exponent, behind eigenvalues up to `leftmost`."""
    segments = scale * check.exponents.segments
    for index, (low, high) in enumerate(segments):
        label = "Sacker–Sell segments" if index == 0 else None
        axes.axvspan(low, high, color=GREEN, alpha=0.22, linewidth=2, zorder=0, label=label)
    top = scale * check.exponents.lyapunov[0]
    axes.axvline(top, color=GREEN, linestyle="--", linewidth=1, label="top Lyapunov exponent")
    # Show all eigenvalues and the right end of the first segment, with a margin on both sides.
    left = 1.15 * min(leftmost, segments[0, 1])
    axes.set(xlim=(left, -0.04 * left), title=f"check: {check.verdict}")


def _draw_singular_values(result: Result, axes: Axes) -> None:
    sigma = result.summary["singular_values"]
    numbers = np.arange(len(sigma)) + 1
    axes.plot(numbers, sigma, "o", color=BLUE, markersize=4, label="singular values")
    if check := result.check:
        # The check's exponents are log(σ)/T on its finer space.
        finer = np.exp(check.exponents.lyapunov * result.flow.span)
        numbers = np.arange(len(finer)) + 1
        axes.plot(numbers, finer, "_", color=GREEN, markersize=11, label="on a finer space")
        axes.set_title(f"check: {check.verdict}")
    # The recipe of the sets has an entry of `modes` for each function that SEBA rotated.
    if result.recipe and result.recipe.method == "SEBA":
        used = int(result.recipe.modes[0]) + len(result.recipe.modes)  # they start at sets.mode
        if not result.flow.is_open:  # one of SEBA's functions is then the constant
            used -= 1
        axes.axvline(used + 0.5, color="0.5", linestyle=":", label="last used for the sets")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    y_scale = "log" if sigma[-1] < 0.01 * sigma[0] else "linear"
    axes.set(xlabel="number of the pattern", ylabel="singular value σ (no unit)", yscale=y_scale)


def draw_survival(result: Result, axes: Axes) -> None:
    """Draw each set's p(t), beside e^{λt}, e^{2λt} and any proven bound."""
    survival, sets = result.survival, result.summary["sets"]
    assert survival
    rate = sets["eigenvalue"][0]  # λ, the real part
    # `cumulative` is the mean lifetime C.
    scale, unit = fitting_unit(result.flow.span or survival.cumulative, result.flow.units)
    time = survival.time / scale
    floor = max(0.8 / survival.counts[0], 1e-6)  # just below the p of one particle
    for index, curve in enumerate(survival.sets):
        name = f"set {index}" if len(survival.sets) > 1 else f"{sets['method']} set"
        p, error = curve.probability, 2 * curve.probability_error
        outcome = f"{p[-1]:.0%} kept" if result.flow.span else _lifetime_text(curve, scale, unit)
        colour = set_colours(len(survival.sets))[index]
        lower, upper = np.maximum(p - error, floor / 2), p + error
        axes.fill_between(
            time, lower, upper, where=(p > 0).tolist(), color=colour, alpha=0.25, linewidth=0
        )
        axes.plot(time[p > 0], p[p > 0], color=colour, linewidth=1.2, label=f"{name}: {outcome}")
    exponent = rate * survival.time
    axes.plot(time, np.exp(exponent), "k-.", linewidth=0.9, label=r"$e^{\lambda t}$")
    axes.plot(time, np.exp(2 * exponent), "k--", linewidth=0.9, label=r"$e^{2\lambda t}$")
    final_values = [curve.probability[-1] for curve in survival.sets]
    if survival.bound is not None:
        axes.plot(time, survival.bound, ":", color=RED, linewidth=1.3, label="proven lower bound")
        final_values.append(survival.bound[-1])
    axes.set(yscale="log", xlim=(0, time[-1]), ylim=(max(floor, min(final_values) / 2), 1.1))
    axes.set(
        xlabel=with_unit("time t", unit),
        ylabel="share that has never left the set\n(± two standard errors)",
    )
    plain_ticks(axes.yaxis)
    axes.legend(loc="upper right")


def _lifetime_text(curve: Curve, scale: float, unit: str) -> str:
    error = float(f"{curve.cumulative_error / scale:.1g}")  # one digit, and no exponent
    text = f"mean stay C = {curve.cumulative / scale:.3g} ± {error:g} {unit}".strip()
    return f"{text}, extrapolated" if curve.extrapolated else text


def convergence_figure(study: Convergence) -> Figure:
    """Return the leading λ, and the seconds that it took, against the number of modes."""
    figure = Figure((WIDTH, 3.2))
    left, right = figure.subplots(1, 2)
    modes = [trial.modes for trial in study.trials]
    _draw_trials(study, left)
    right.plot(modes, [trial.seconds for trial in study.trials], "o-", color=BLUE)
    right.set(xscale="log", xlabel="modes", ylabel="seconds", ylim=(0, None))
    ticks = sorted({modes[0], modes[len(modes) // 2], modes[-1]})
    for axes in (left, right):
        axes.set_xticks(ticks, [f"{count:,}" for count in ticks])
        axes.minorticks_off()
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _draw_trials(study: Convergence, axes: Axes) -> None:
    """Draw each trial's λ, over the top exponent with its error and the band of agreement."""
    top, error = study.exponents.lyapunov[0], study.exponents.errors[0]
    low, high = top * (1 + AGREEMENT), top * (1 - AGREEMENT)
    axes.axhspan(low, high, color=GREEN, alpha=0.12, linewidth=0, label=f"within {AGREEMENT:.0%}")
    axes.axhspan(top - error, top + error, color=GREEN, alpha=0.3, linewidth=0)
    axes.axhline(top, color=GREEN, linestyle="--", linewidth=1, label="top Lyapunov exponent")
    modes = [trial.modes for trial in study.trials]
    rates = [trial.leading.real for trial in study.trials]
    key, _ = study.trials[0].in_space
    axes.plot(modes, rates, "o-", color=BLUE, label=f"leading λ at (K, {key})")
    for trial in study.trials:
        axes.annotate(
            f"({trial.K}, {trial.in_space[1]:.3g})",
            (trial.modes, trial.leading.real),
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=7,
        )
    axes.set(xscale="log", xlabel="modes", ylabel=with_unit("λ", _rate_unit(study.time_unit or "")))
    axes.margins(0.12)
