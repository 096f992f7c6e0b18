"""The flags and the output that all experiments share."""

import argparse
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from scripts.tables import markdown

T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    flags.add_argument("--output", type=Path, default=Path("output"), metavar="FOLDER")
    return flags


def timed(function: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - start


class Report:
    """Prints tables as they come, and keeps them in NAME.md beside the plots in NAME.png."""

    def __init__(self, folder: Path, name: str, source: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path, self._text = folder / name, ""
        self._add(f"Data: {source}.")

    def _add(self, text: str) -> None:
        print(text, end="\n\n")
        self._text += f"{text}\n\n"
        self._path.with_suffix(".md").write_text(self._text, encoding="utf-8")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self._add(f"{title}\n\n{markdown(header, rows)}")

    def plots(self, *painters: Callable[[Any], None]) -> None:
        """One panel for each function, which draws on the axes that it is given."""
        figure = Figure((5.2 * len(painters), 4.8), layout="constrained")
        for axes, paint in zip(
            figure.subplots(1, len(painters), squeeze=False)[0], painters, strict=True
        ):
            paint(axes)
            axes.grid(alpha=0.3)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
        figure.savefig(self._path.with_suffix(".png"), dpi=90)
        print(f"Wrote {self._path}.md and {self._path}.png")
