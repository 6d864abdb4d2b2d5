"""The log-log plot of `bench.scaling`."""

from pathlib import Path
from typing import Any

import numpy as np

from .stages import STAGES

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = ("#777777", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#0072B2")
_LEAST_BYTES = 1e5  # below this, the allocator decides what is seen
_SECONDS = (("µs", 1e-6), ("ms", 1e-3), ("s", 1.0))
_BYTES = (("kB", 1e3), ("MB", 1e6), ("GB", 1e9))
_BY_BACKEND = ("design", "distrust", "step")


def plot(
    results: list[dict[str, Any]], exponents: dict[str, float | None], machine: dict[str, Any], path: Path
) -> None:
    """`results` are in ascending order of buses."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11.5, 4.9), layout="constrained")
    time, memory = figure.subplots(1, 2)
    panels = (time, "seconds", 0.0, _SECONDS), (memory, "added_bytes", _LEAST_BYTES, _BYTES)
    for axes, key, least, units in panels:
        axes.set(xscale="log", yscale="log", xlabel="buses")
        labels = []
        for (stage, name), colour in zip(STAGES.items(), _COLOURS, strict=True):
            shown = [r for r in results if (r["stages"].get(stage, {}).get(key) or 0) > least]
            if not shown:
                continue
            x, y = np.array([(r["buses"], r["stages"][stage][key]) for r in shown]).T
            dense = np.array([stage in _BY_BACKEND and r["backend"] == "dense" for r in shown])
            axes.plot(x, y, ":", color=colour, lw=1)
            axes.plot(x[~dense], y[~dense], "o-", color=colour, ms=4, lw=1.7)
            axes.plot(x[dense], y[dense], "o-", color=colour, mfc="white", ms=5, lw=1.7)
            if axes is time and exponents[stage] is not None:
                name += f", $N^{{{exponents[stage]:.2f}}}$"
            labels.append((x[-1], y[-1], name, colour))
        peaks = [max(stage["peak_bytes"] or 0 for stage in r["stages"].values()) for r in results]
        if axes is memory and all(peaks):
            axes.plot([r["buses"] for r in results], peaks, "--", color="black", lw=1.2)
            labels.append((results[-1]["buses"], peaks[-1], "whole process", "black"))
        _decorate(axes, units, [r["buses"] for r in results])
        _label_ends(axes, labels)
    time.set_title("Time", loc="left", weight="bold")
    memory.set_title("Peak memory that a stage adds", loc="left", weight="bold")
    figure.supxlabel(
        "Open markers: the dense back end. Exponents are fitted from 1,000 buses. "
        "Memory below 100 kB is not drawn. "
        f"{machine['processor']}, threads: {machine['threads']['fastrse']}.",
        fontsize=8.5,
        color="#555555",
    )
    figure.savefig(path, dpi=130)


def _decorate(axes: Any, units: tuple[tuple[str, float], ...], buses: list[int]) -> None:
    def with_unit(value: float, _: object) -> str:
        unit, size = ([units[0]] + [entry for entry in units if value >= 0.999 * entry[1]])[-1]
        return f"{value / size:g} {unit}"

    axes.yaxis.get_major_locator().set_params(numticks=20)
    axes.yaxis.set_major_formatter(with_unit)
    axes.set_xticks(buses, [f"{n / 1000:g}k" if n % 1000 == 0 else f"{n:,}" for n in buses])
    axes.minorticks_off()
    axes.grid(color="#e8e8e8", lw=0.7)
    axes.spines[["top", "right"]].set_visible(False)


def _label_ends(axes: Any, labels: list[tuple[float, float, str, str]]) -> None:
    """Names in the right margin, in the order of the lines' ends. A line that ends early is named there."""
    (low, high), last, above = np.log(axes.get_ylim()), max(label[0] for label in labels), 2.0
    for x, y, name, colour in sorted(labels, key=lambda label: -label[1]):
        place: dict[str, Any] = {"xytext": (-22, 0), "textcoords": "offset points", "ha": "right"}
        if x == last:
            above = min((np.log(y) - low) / (high - low), above - 0.052)
            leader = {"arrowstyle": "-", "color": colour, "lw": 0.5, "relpos": (0, 0.5), "shrinkB": 4}
            place = {"xytext": (1.02, above), "textcoords": "axes fraction", "arrowprops": leader}
        axes.annotate(name, (x, y), color=colour, fontsize=9.5, va="center", **place)
