"""What the plots share. Colours and sizes come from the active Matplotlib or ArviZ style."""

from typing import Any

IM_COLOUR = "C0"
BAYES_COLOUR = "C1"
GUIDE: dict[str, Any] = {"color": "0.45", "linestyle": ":", "linewidth": 1}


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"`ax` must be one Matplotlib Axes, not {type(ax).__name__}.")
        return ax
    # Importing pyplot chooses a backend, which a user who never plots should not pay for.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def text(label: Any) -> str:
    """Keep Matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


def add_legend(ax: Any, **options: Any) -> None:
    """Draw a legend, also of labels that start with an underscore, which Matplotlib would hide."""
    legend = ax.legend(**{"fontsize": "small", **options})
    for entry in legend.get_texts():
        entry.set_text(entry.get_text().removeprefix(" "))


def legend_label(label: Any) -> str:
    return " " + text(label)


def level_line(ax: Any, level: float, name: str = "α") -> None:
    ax.axhline(level, label=f"{name} = {level:.3g}", **GUIDE)
