"""The benchmark's own calls on two builds of the native kernels, such as a wheel's and GCC's.

python -m scripts.benchmark.builds FOLDER_OF_THE_OTHER_LIBRARIES [--only layer qr]
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from scripts import data
from scripts.benchmark import rows
from scripts.benchmark.cases import CASES
from scripts.benchmark.measure import seconds
from scripts.tables import markdown
from torchquat._backends.native.library import LIBRARY

ROUNDS, TURN = 7, 0.04  # the seconds of a turn, unless one call takes longer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    data.add_images_flag(parser)
    arguments = parser.parse_args()
    folders, widest = (LIBRARY.folder, arguments.folder.resolve()), LIBRARY.instruction_sets()[0]

    def turn(call: Callable[[], Any], folder: Path) -> float:
        LIBRARY.folder = folder
        LIBRARY.use(widest)
        first = seconds(call)
        return statistics.median([seconds(call) for _ in range(int(TURN / first))] or [first])

    def on_both(call: Callable[[], Any]) -> tuple[float, ...]:
        times = [[turn(call, folder) for folder in folders] for _ in range(ROUNDS)]
        return tuple(map(statistics.median, zip(*times, strict=True)))

    images = data.photographs(arguments.images)
    with mock.patch.object(rows, "race", lambda ours, *_: [*map(on_both, ours)]):
        found = [row for name in arguments.only for row in CASES[name](images)]
    ratios = [row.theirs / row.ours for row in found]
    table = [(row.work, row.ours * 1e3, row.theirs * 1e3, row.theirs / row.ours) for row in found]
    print(markdown(("work", "this build, ms", "the other, ms", "ratio"), table))
    mean = statistics.geometric_mean(ratios)
    print(f"\n{widest}: geometric mean {mean:.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    main()
