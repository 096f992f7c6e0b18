"""Drawing poses as skeletons. Needs matplotlib."""

import math
from pathlib import Path

import numpy as np
from torch import Tensor

from ..io import Clip
from ..io._pictures.samples import Picture
from ..io._pictures.writing import write_picture
from ..motion._skeleton import Skeleton

_POSES_A_ROW = 12
_MOST_POSES = 120  # of each clip


def _front_views(positions: Tensor) -> np.ndarray:
    """``(poses, joints, 2)`` of poses, upright along Y, or Z if the figure is taller so."""
    poses = positions.numpy()
    extent = np.ptp(poses, axis=1).mean(0)
    up, depth = (2, 1) if extent[2] > 1.5 * extent[1] else (1, 2)
    # A three-quarter view shows both a stride and the spread of the arms.
    return np.stack((0.8 * poses[..., 0] + 0.6 * poses[..., depth], poses[..., up]), -1)


def plot_poses(path: Path, clips: list[tuple[str, Clip, list[int]]], replace: bool) -> None:
    """One block of skeletons for each (title, clip, frames)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    heights = [math.ceil(min(len(frames), _MOST_POSES) / _POSES_A_ROW) for _, _, frames in clips]
    columns = min(_POSES_A_ROW, max(4, *(len(frames) for _, _, frames in clips)))
    size = 1.2 * columns, 1.7 * sum(heights) + 0.4 * len(clips)
    figure = Figure(size, dpi=min(100, 30_000 / size[1]), layout="constrained")
    blocks = figure.subplots(len(clips), squeeze=False, height_ratios=heights)[:, 0]
    for axes, rows, (title, clip, frames) in zip(blocks, heights, clips, strict=True):
        shown = frames[:_MOST_POSES]
        body = Skeleton(clip.positions, clip.parents).body()
        places = {joint: place for place, joint in enumerate(body)}
        bones = [[places[j], places[clip.parents[j]]] for j in body if clip.parents[j] in places]
        views = _front_views(clip.positions[shown][:, body])
        views -= (views.max(1, keepdims=True) + views.min(1, keepdims=True)) / 2
        views /= np.abs(views / [0.5, 0.55]).max() or 1
        for place, (frame, view) in enumerate(zip(shown, views, strict=True)):
            x, y = place % columns, -1.45 * (place // columns)
            points = view + np.array([x, y])
            lines = [points[bone] for bone in bones]
            axes.add_collection(LineCollection(lines, colors="tab:blue", linewidths=1.5))
            axes.scatter(*points.T, s=2, color="black", zorder=3)
            axes.text(
                x, y - 0.72, f"{frame} ({frame * clip.frame_time:.2f} s)", ha="center", size=8
            )
        cut = f" (the first {len(shown)} of {len(frames)})" if len(shown) < len(frames) else ""
        axes.set_title(title + cut, parse_math=False)
        axes.set(xlim=(-0.5, columns - 0.5), ylim=(0.65 - 1.45 * rows, 0.6), aspect="equal")
        axes.set_axis_off()
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    write_picture(path, Picture(np.array(canvas.buffer_rgba())[..., :3], "RGB"), replace=replace)
