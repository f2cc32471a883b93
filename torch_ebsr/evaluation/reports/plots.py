"""The plot of a sweep: each metric against the value that was varied."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...utils.atomic import PathLike, atomic_write
from ...utils.process import optional
from ..scoring.rows import Row, metrics_of
from .tables import printed_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What can lie along the horizontal axis, with its label and the setting that the title of a panel then leaves out.
_AXES = {
    "noise": ("Noise (0–255)", "noise"),
    "sigma": ("Width σ of the kernel (pixels)", "custom_kernel"),
    "jpeg": ("JPEG quality", "jpeg"),
    "frames": ("Frames", "frames"),
    "scale": ("Scale", "scale"),
}
_MARKERS = "os^Dv<>PX*"
# In inches.
_PANEL = (3.4, 2.7)
_MOST_TICKS = 8


def _new_figure() -> "Figure":
    return optional("matplotlib.figure", "plots", "a plot").Figure(layout="constrained")


def plot_format(path: PathLike) -> str:
    """The format that a file's name asks for, if matplotlib is there and writes it."""
    suffix, formats = Path(path).suffix[1:].lower(), _new_figure().canvas.get_supported_filetypes()
    if suffix not in formats:
        raise ValueError(f"{path} must end in a format for plots, such as .pdf, .svg or .png")
    return suffix


def save_plot(figure: "Figure", path: PathLike, overwrite: bool) -> None:
    """Write a plot whole or not at all."""
    kind = plot_format(path)
    from matplotlib import rc_context

    # Publishers refuse the Type 3 fonts that matplotlib embeds by default.
    with atomic_write(path, overwrite) as file, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=200)


def _values(row: Row) -> dict[str, float | None]:
    return {**row.swept, "scale": row.scale if isinstance(row.scale, int | float) else None}


def _panel_title(row: Row, axis: str | None) -> str:
    conditions = row.conditions_without(_AXES[axis][1]) if axis else ""
    return ", ".join(filter(None, [row.dataset, conditions, f"×{row.group[2]}" * (axis != "scale")]))


def _axis(rows: Sequence[Row]) -> str | None:
    """The number with the most values among rows that differ in it alone. Without one, the axis lists conditions."""

    def points(name: str) -> int:
        places = {(_panel_title(row, name), row.group, _values(row)[name]) for row in rows}
        values = [(title, value) for title, _, value in places]
        usable = len(set(values)) == len(values) and all(value is not None for _, value in values)
        return max(sum(title == other for other, _ in values) for title, _ in values) if usable else 0

    best = max(_AXES, key=points)
    return best if points(best) > 1 else None


def _draw(axes: Any, rows: Sequence[Row], metric: str, axis: str | None, methods: list[str]) -> dict[str, Any]:
    conditions = list(dict.fromkeys(row.conditions for row in rows))
    places = {row.group: _values(row)[axis] or 0 if axis else conditions.index(row.conditions) for row in rows}
    lines = {}
    for number, method in enumerate(methods):
        if points := sorted((places[row.group], row.score(metric)) for row in rows if row.title == method):
            style = {"color": f"C{number % 10}", "marker": _MARKERS[(number + number // 10) % len(_MARKERS)]}
            (lines[method],) = axes.plot(*zip(*points, strict=True), "-" if axis else " ", markersize=4.5, **style)
    if axis is None:
        axes.set_xticks(range(len(conditions)), conditions, rotation=20, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(conditions) - 0.5)
    else:
        axes.set_xlabel(_AXES[axis][0])
        if len(ticks := sorted(set(places.values()))) <= _MOST_TICKS:
            axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axes.grid(alpha=0.3)
    return lines


def sweep_plot(rows: Sequence[Row]) -> "Figure":
    """A column of panels for each metric, and a line of them for each data set and whatever else was varied."""
    if not rows:
        raise ValueError("there are no scores to plot")
    figure, axis, metrics = _new_figure(), _axis(rows), metrics_of(rows)
    methods, handles = list(dict.fromkeys(row.title for row in rows)), dict[str, Any]()
    titles = list(dict.fromkeys(_panel_title(row, axis) for row in rows))
    legend_columns = min(len(methods), 2 * len(metrics))
    legend_height = 0.25 * math.ceil(len(methods) / legend_columns)
    figure.set_size_inches(_PANEL[0] * len(metrics), _PANEL[1] * len(titles) + legend_height)
    for title, line in zip(titles, figure.subplots(len(titles), len(metrics), squeeze=False), strict=True):
        for metric, axes in zip(metrics, line, strict=True):
            shown = [row for row in rows if _panel_title(row, axis) == title]
            handles |= _draw(axes, shown, metric.name, axis, methods)
            arrow = {None: "", True: " ↑", False: " ↓"}[metric.higher_is_better]
            axes.set_ylabel(printed_title(metric.name) + arrow, parse_math=False)
            axes.set_title(title, fontsize="medium", parse_math=False)
    # The names are set afterwards, because matplotlib hides one that starts with "_" and typesets one with "$".
    layout: dict[str, Any] = {"loc": "outside lower center", "ncols": legend_columns, "frameon": False}
    legend = figure.legend([handles[method] for method in methods], ["-"] * len(methods), **layout)
    for text, method in zip(legend.get_texts(), methods, strict=True):
        text.set(text=method, parse_math=False)
    return figure
