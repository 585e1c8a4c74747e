"""The F1 score over the smoothing parameters."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from ..results.training import Training
from . import style


def plot_training(training: Training, ax: Axes | None = None) -> Figure:
    if not isinstance(training, Training):
        raise TypeError(f"training={training!r:.60} is not allowed: give the result of cube.gpp.train().")
    if not len(training.trials):
        raise ValueError("There is nothing to plot: no spectrum qualified for training.")
    alpha1, alpha2, f1 = training.trials[::-1].T
    figure, axes = style.one_panel(ax, (6, 4.8))
    title = f"Best: $\\alpha_1$ = {training.alpha1:g}"
    if training.alpha2 is None:
        order, best = alpha1.argsort(), 100 * training.f1
        axes.plot(alpha1[order], 100 * f1[order], "o-", color=style.COMPONENT)
        axes.set_ylabel("$F_1$ (%)")
    else:
        best, title = training.alpha2, f"{title}, $\\alpha_2$ = {training.alpha2:g}"
        points = axes.scatter(
            alpha1, alpha2, c=100 * f1, s=45, cmap="viridis", edgecolors="white", linewidths=0.4
        )
        figure.colorbar(points, ax=axes, label="$F_1$ (%)")
        axes.set_yscale("log", base=2)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_ylabel(r"$\alpha_2$ (channels)")
    axes.plot(
        training.alpha1,
        best,
        "o",
        markersize=13,
        markerfacecolor="none",
        markeredgecolor=style.MODEL,
        markeredgewidth=2,
    )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.set(xlabel=r"$\alpha_1$ (channels)", title=f"{title}, $F_1$ = {100 * training.f1:.1f}%")
    return figure
