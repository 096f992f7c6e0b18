"""The parts of the benchmark: races with a rival, and runs at growing sizes."""

from scripts.benchmark import (
    augmentation,
    corners,
    dense,
    entrywise,
    growth,
    layers,
    quaternion_layers,
    selection,
    solvers,
    systems,
)

CASES = {
    case.__name__: case
    for case in (
        layers.layer,
        layers.compressed_batches,
        augmentation.augmentation,
        quaternion_layers.quaternion_layers,
        selection.greedy,
        selection.large,
        selection.rect,
        dense.matmul,
        dense.qr,
        dense.svd,
        dense.schur,
        systems.systems,
        corners.small_calls,
        entrywise.entrywise,
        entrywise.entrywise_gradients,
        solvers.gmres,
    )
}
SCALES = {case.__name__: case for case in (growth.growth, solvers.sparse, solvers.inpainting)}
