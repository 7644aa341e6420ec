"""The bar chart of messages a second."""

from collections.abc import Mapping
from pathlib import Path

from scripts.bench.contenders import Contender

_KINDS = {
    "checkpoint-worker, three checkpoints": "#1f6feb",
    "others, three checkpoints": "#57606a",
    "others, nothing stored": "#c4cad1",
}


def draw(rates: Mapping[str, float], contenders: Mapping[str, Contender], file: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    ours, durable, plain = _KINDS.values()
    shown = [contenders[name] for name in rates]
    colours = [ours if each.ours else durable if each.store else plain for each in shown]
    # Text stays text, and a fixed salt and no date give the same file for the same figures.
    with matplotlib.rc_context({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "bench"}):
        figure = Figure(figsize=(7.2, 0.9 + 0.28 * len(shown)), dpi=120, layout="constrained")
        axes = figure.subplots()
        bars = axes.barh([each.title for each in shown], list(rates.values()), color=colours, height=0.7)
        axes.bar_label(bars, fmt="{:,.0f}", padding=4)
        axes.set_title("Messages a second, one worker OS process", loc="left", fontweight="bold", fontsize=10)
        axes.set(xticks=[], xmargin=0.1, ymargin=0.02)
        axes.invert_yaxis()
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        keys = [Patch(color=colour, label=label) for label, colour in _KINDS.items() if colour in colours]
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, handlelength=1)
        figure.savefig(file, metadata={"Date": None} if file.suffix == ".svg" else None)
