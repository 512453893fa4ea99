"""The spectrum, the survival curves, and a convergence study."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mather_hpc.durations import fitting_unit
from mather_hpc.plots.style import BLUE, GREEN, RED, set_colour
from mather_hpc.results.convergence import Convergence
from mather_hpc.results.result import Result
from mather_hpc.tuning import AGREEMENT


def single(draw: Callable[[Any], Any], width: float | None) -> Figure:
    width = width or 4.6
    figure = Figure((width, 0.65 * width + 0.8))
    draw(axes := figure.subplots())
    axes.legend().remove()
    figure.legend(loc="outside lower center", ncols=2 if len(axes.lines) < 8 else 3)
    return figure


def draw_spectrum(result: Result, axes: Any) -> None:
    spectrum, check = result.spectrum, result.check
    assert spectrum
    if result.flow.span:
        return _draw_singular_values(result, axes)
    leading = spectrum.leading if len(spectrum.slowest) else None
    size, unit = fitting_unit(-1 / leading.real if leading else 1, result.flow.units)
    z = size * np.append(spectrum.eigenvalues, spectrum.eigenvalues.conj())  # the flow is real
    neutral = z.real == 0
    axes.axvline(0, color="0.6", linewidth=0.6)
    axes.plot(
        z.real[~neutral], z.imag[~neutral], "o", color=BLUE, markersize=3.5, label="eigenvalues"
    )
    if neutral.any():
        axes.plot(z.real[neutral], z.imag[neutral], "x", color="0.4", markersize=4, label="neutral")
    if leading:
        pair = size * np.array([leading, leading.conjugate()])
        axes.plot(
            pair.real, pair.imag, "o", color=RED, fillstyle="none", markersize=9, label="leading"
        )
    if check:
        segments = size * check.exponents.segments
        left = min(z.real.min(), segments[0, 1]) * 1.15
        for index, (low, high) in enumerate(segments):
            label = None if index else "Sacker–Sell segments"
            axes.axvspan(low, high, color=GREEN, alpha=0.22, linewidth=2, zorder=0, label=label)
        top = size * check.exponents.lyapunov[0]
        axes.axvline(top, color=GREEN, linestyle="--", linewidth=1, label="top Lyapunov exponent")
        axes.set(xlim=(left, -0.04 * left), title=f"check: {check.verdict}")
    per = f" (per {unit.removesuffix('s') if len(unit) > 2 else unit})" * bool(unit)
    axes.set(xlabel=r"$\lambda = \mathrm{Re}\,z$" + per, ylabel=r"$\eta = \mathrm{Im}\,z$" + per)
    axes.margins(y=0.08)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.legend()


def _draw_singular_values(result: Result, axes: Any) -> None:
    sigma, span = result.summary["singular_values"], result.flow.span
    axes.plot(
        np.arange(len(sigma)) + 1, sigma, "o", color=BLUE, markersize=4, label="singular values"
    )
    if check := result.check:
        finer = np.exp(check.exponents.lyapunov * span)
        axes.plot(
            np.arange(len(finer)) + 1,
            finer,
            "_",
            color=GREEN,
            markersize=11,
            label="on a finer space",
        )
        axes.set_title(f"check: {check.verdict}")
    if result.recipe and result.recipe.method == "SEBA":
        used = len(result.recipe.modes) - (not result.flow.is_open)
        axes.axvline(used + 0.5, color="0.5", linestyle=":", label="last used for the sets")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel="number",
        ylabel=r"$\sigma$",
        yscale="log" if sigma[-1] < 0.01 * sigma[0] else "linear",
    )
    axes.legend()


def draw_survival(result: Result, axes: Any) -> None:
    survival, rate = result.survival, result.summary["sets"]["eigenvalue"][0]
    assert survival
    size, unit = fitting_unit(result.flow.span or survival.cumulative, result.flow.units)
    time, floor = survival.time / size, max(0.8 / survival.counts[0], 1e-6)
    for index, curve in enumerate(survival.sets):
        p, error, colour = curve.probability, 2 * curve.probability_error, set_colour(index)
        name = (
            f"set {index}" if len(survival.sets) > 1 else f"{result.summary['sets']['method']} set"
        )
        label = (
            f"{name}: C = {curve.cumulative / size:.3g} ± "
            f"{float(f'{curve.cumulative_error / size:.1g}'):g} {unit}"
        )
        label = (
            f"{name}: {p[-1]:.0%} kept"
            if result.flow.span
            else label + ", extrapolated" * curve.extrapolated
        )
        band = (np.maximum(p - error, floor / 2), p + error)
        axes.fill_between(
            time, *band, where=(p > 0).tolist(), color=colour, alpha=0.25, linewidth=0
        )
        axes.plot(
            time[p > 0],
            p[p > 0],
            color=colour,
            linewidth=1.2,
            label=label,
        )
    axes.plot(time, np.exp(rate * survival.time), "k-.", linewidth=0.9, label=r"$e^{\lambda t}$")
    axes.plot(
        time, np.exp(2 * rate * survival.time), "k--", linewidth=0.9, label=r"$e^{2\lambda t}$"
    )
    if survival.bound is not None:
        axes.plot(time, survival.bound, ":", color=RED, linewidth=1.3, label="proven lower bound")
    lowest = (
        min(
            *(curve.probability[-1] for curve in survival.sets),
            1 if survival.bound is None else survival.bound[-1],
        )
        / 2
    )
    axes.set(yscale="log", xlim=(0, time[-1]), ylim=(max(floor, lowest), 1.1))
    axes.set(xlabel="$t$" + f" ({unit})" * bool(unit), ylabel="survival, with two standard errors")
    axes.legend(loc="upper right")


def convergence_figure(study: Convergence) -> Figure:
    figure = Figure((7.2, 3.2))
    left, right = figure.subplots(1, 2)
    top, error = study.exponents.lyapunov[0], study.exponents.errors[0]
    modes = [trial.modes for trial in study.trials]
    left.axhspan(
        top * (1 + AGREEMENT),
        top * (1 - AGREEMENT),
        color=GREEN,
        alpha=0.12,
        linewidth=0,
        label="within 10%",
    )
    left.axhspan(top - error, top + error, color=GREEN, alpha=0.3, linewidth=0)
    left.axhline(top, color=GREEN, linestyle="--", linewidth=1, label="top Lyapunov exponent")
    left.plot(
        modes,
        [trial.leading.real for trial in study.trials],
        "o-",
        color=BLUE,
        label=rf"leading $\lambda$ at (K, {study.trials[0].in_space[0]})",
    )
    for trial in study.trials:
        place = (trial.modes, trial.leading.real)
        left.annotate(
            f"({trial.K}, {trial.in_space[1]:.3g})",
            place,
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=7,
        )
    left.set(xscale="log", xlabel="modes", ylabel=r"$\lambda$")
    left.margins(0.12)
    right.plot(modes, [trial.seconds for trial in study.trials], "o-", color=BLUE)
    right.set(xscale="log", xlabel="modes", ylabel="seconds", ylim=(0, None))
    for axes in (left, right):
        ticks = sorted({modes[0], modes[len(modes) // 2], modes[-1]})
        axes.set_xticks(ticks, [f"{count:,}" for count in ticks])
        axes.minorticks_off()
    figure.legend(loc="outside lower center", ncols=3)
    return figure
