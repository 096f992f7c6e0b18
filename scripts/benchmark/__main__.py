"""Speed beside the peers, and growth. Run from the checkout: python -m scripts.benchmark"""

import argparse
import platform

import threadpoolctl
import torch
from tqdm import tqdm

from scripts import data
from scripts.benchmark import corners, growth
from scripts.benchmark.cases import CASES, SCALES
from scripts.benchmark.rows import Row
from scripts.tables import markdown

HEADER = (
    "work",
    "beside",
    "ours, ms",
    "theirs, ms",
    "ratio",
    "target",
    "peak MiB, ours / theirs",
    "check",
)


def cells(row: Row) -> tuple[object, ...]:
    if row.beside == "GEMM":
        ratio, met = f"{row.ours / row.theirs:.1f} GEMMs", row.ours / row.theirs <= row.target
    else:
        ratio, met = f"{row.theirs / row.ours:.3g}×", row.theirs / row.ours >= row.target
    target = f"{'≤' if row.beside == 'GEMM' else '≥'} {row.target}{'' if met else ' MISSED'}"
    memory = "{:.0f} / {:.0f}".format(*row.megabytes)
    return row.work, row.beside, row.ours * 1e3, row.theirs * 1e3, ratio, target, memory, row.check


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_images_flag(parser)
    parts = [*CASES, *SCALES, "corners"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    threadpoolctl.threadpool_limits(arguments.threads)
    images = data.photographs(arguments.images)
    machine = f"torch {torch.__version__}, {platform.machine()}, {arguments.threads} threads"
    print(f"{machine}, {data.describe(arguments.images, images)}\n")
    if names := [name for name in arguments.only if name in CASES]:
        rows = [cells(row) for name in tqdm(names, disable=None) for row in CASES[name](images)]
        print(markdown(HEADER, rows), end="\n\n")
    if names := [name for name in arguments.only if name in SCALES]:
        rows = [row for name in tqdm(names, disable=None) for row in SCALES[name](images)]
        print(markdown(growth.HEADER, rows), end="\n\n")
    if "corners" in arguments.only:
        print(markdown(corners.HEADER, corners.corners(images)))


main()
