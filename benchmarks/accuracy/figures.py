"""The experiments of Cormode and Markov, with `auto` added. Each figure is a row of panels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.accuracy.headline import AGE, NORMAL
from benchmarks.accuracy.measure import Case
from benchmarks.accuracy.tables import Measure

Options = dict[str, Any]

ADAPTIVE: Options = {"method": "adaptive", "find_range": False}  # Algorithm 2, with nothing before.
LINES: dict[str, Options] = {
    "auto": {},
    "adaptive": {"method": "adaptive"},
    "adaptive, no range finding": ADAPTIVE,
    "weighted, alpha 1": {"method": "weighted"},
    "weighted, alpha 0.5": {"method": "weighted", "alpha": 0.5},
    "dithering": {"method": "dithering"},
    "rounding": {"method": "rounding"},
    "piecewise": {"method": "piecewise"},
    "laplace": {"method": "laplace"},
    "adaptive, no caching": {**ADAPTIVE, "caching": False},
    "adaptive, squashing": {**ADAPTIVE, "squash": 1.0},
}
PLAIN = ("auto", "adaptive", "weighted, alpha 1", "weighted, alpha 0.5", "dithering")
NOISY = ("auto", "adaptive", "weighted, alpha 1", "dithering", "rounding", "piecewise", "laplace")
BARE = "adaptive, no range finding"


@dataclass(frozen=True)
class Panel:
    """Lines of NRMSE over `points`. A point sets the case and, if `option` is named, that too."""

    title: str
    axis: str
    points: Sequence[float]
    case: Callable[[Any], Case]
    lines: Sequence[str]
    option: str | None = None
    logarithmic: bool = False


def _tuning(option: str, points: Sequence[float], *lines: str) -> Panel:
    return Panel(f"{NORMAL}, 10 bits", option, points, lambda _: Case(NORMAL, 10), lines, option)


def _around(mean: int, **terms: Any) -> Case:
    return Case(f"Normal({mean}, 100)", (mean + 400).bit_length(), **terms)


_MEANS = (300, 600, 700, 1500, 1700, 3500)
_COHORTS = (1000, 3000, 10_000, 30_000, 100_000)
_DEPTHS = (10, 13, 16, 24, 32)

FIGURES = {
    "parameters": [
        _tuning("gamma", (0, 0.25, 0.5, 1, 1.5, 2), BARE, "adaptive, no caching"),
        _tuning("delta", (0.05, 0.2, 0.33, 0.5, 0.67, 0.95), BARE, "adaptive, no caching"),
        _tuning("alpha", (0, 0.25, 0.5, 1, 1.5, 2), BARE, "weighted"),
    ],
    "normal": [
        Panel("Mean of Normal(m, 100)", "m", _MEANS, _around, PLAIN),
        Panel(
            "Variance of Normal(m, 100), 100,000 clients",
            "m",
            _MEANS[::2],
            lambda mean: _around(mean, stat="variance", clients=100_000),
            PLAIN,
        ),
        Panel(
            "Mean of Normal(500, 100)",
            "declared bits",
            _DEPTHS,
            lambda bits: Case("Normal(500, 100)", bits),
            (*PLAIN, BARE),
        ),
    ],
    "census": [
        Panel(
            "Mean age", "clients", _COHORTS, lambda n: Case(AGE, 7, clients=n), PLAIN, None, True
        ),
        Panel(
            "Variance of age",
            "clients",
            _COHORTS,
            lambda n: Case(AGE, 7, clients=n, stat="variance"),
            PLAIN,
            logarithmic=True,
        ),
        Panel("Mean age", "declared bits", (7, *_DEPTHS), lambda b: Case(AGE, b), (*PLAIN, BARE)),
    ],
    "noise": [
        Panel(
            "Mean age, 7 bits",
            "epsilon",
            (0.25, 0.5, 1, 2, 4, 8),
            lambda epsilon: Case(AGE, 7, epsilon),
            NOISY,
            logarithmic=True,
        ),
        Panel(
            f"{NORMAL}, 16 bits, epsilon 2",
            "squashing threshold, in deviations",
            (0, 0.5, 1, 1.5, 2, 3, 4),
            lambda _: Case(NORMAL, 16, 2),
            ("adaptive, squashing",),
            "squash",
        ),
        Panel(
            f"{NORMAL}, epsilon 2",
            "declared bits",
            _DEPTHS,
            lambda bits: Case(NORMAL, bits, 2),
            ("auto", "adaptive", "adaptive, squashing", "weighted, alpha 1", "piecewise"),
        ),
    ],
}


def draw(name: str, measure: Measure, path: Path) -> None:
    """Measure one figure's panels and save it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    colours = {line: f"C{index % 10}" for index, line in enumerate(LINES)}
    colours |= {"auto": "black", "weighted": colours["weighted, alpha 1"]}
    for axes, panel in zip(figure.subplots(1, 3), FIGURES[name], strict=True):
        for line in panel.lines:
            errors = []
            for point in panel.points:
                varied = {panel.option: point} if panel.option else {}
                options = LINES.get(line, {"method": line}) | varied
                errors.append(measure(panel.case(point), **options).nrmse)
            axes.plot(panel.points, errors, "o-", color=colours[line], label=line, markersize=3)
        axes.set(title=panel.title, xlabel=panel.axis, ylabel="NRMSE, %", yscale="log")
        axes.set_xscale("log" if panel.logarithmic else "linear")
        if panel.logarithmic:
            axes.set_xticks(panel.points, [f"{point:,g}" for point in panel.points])
            axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        if axes.get_ylim()[1] < 10 * axes.get_ylim()[0]:
            axes.set(yscale="linear", ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=80)
