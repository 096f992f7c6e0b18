"""What would treat a compressed image wrongly raises instead."""

import dataclasses

import pytest
import torch
from torchvision import transforms, tv_tensors
from torchvision.transforms import v2

import torchquat as tq
from tests.compression.test_batches import crops


@pytest.mark.parametrize(
    "transform",
    [
        v2.RandomHorizontalFlip(1),
        v2.Normalize([0.5] * 3, [0.2] * 3),
        v2.Compose([v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]),
        v2.RandomResizedCrop(8),
        v2.RandAugment(),
        tq.transforms.CUR(2),
    ],
    ids=lambda transform: type(transform).__name__,
)
def test_torchvisions_transforms_refuse_a_compressed_image(transform):
    batch, mask = tq.compress(crops(), 3), tv_tensors.Mask(torch.zeros(24, 32))
    for sample in ((batch,), (batch[0], mask), ({"mask": mask, "images": [batch]},)):
        with pytest.raises(TypeError, match=r"apply them to torchquat\.decompress"):
            transform(*sample)


def test_so_do_the_functional_and_the_older_forms():
    for function in (v2.functional.hflip, v2.functional.to_image, transforms.functional.hflip):
        with pytest.raises(TypeError, match=r"apply them to torchquat\.decompress"):
            function(tq.compress(crops(), 3))


def test_a_pipeline_may_begin_by_restoring():
    class Restore(v2.Transform):
        _transformed_types = (tq.io.CompressedImage,)

        def transform(self, compressed, params):
            return tq.decompress(compressed)

    batch = tq.compress(crops(), 3)
    for first in (tq.decompress, v2.Lambda(tq.decompress), Restore()):
        found = v2.Compose([first, v2.RandomHorizontalFlip(1)])(batch)
        assert torch.equal(found, tq.decompress(batch).flip(-1))
    assert batch.__class__ is tq.io.CompressedImage and f"{type(batch)}" == str(type(batch))


@pytest.mark.parametrize("images", [crops() / 255, crops()[0] - 9.0], ids=["levels", "floats"])
def test_a_derivative_raises_and_is_not_silently_zero(images):
    def loss(x):
        return tq.decompress(tq.compress(x, 3), flip=True).sum() + x.sum()

    leaf, weight = images.clone().requires_grad_(), torch.ones((), requires_grad=True)
    compressed = tq.compress(images, 3)
    trained = dataclasses.replace(compressed, U=compressed.U.clone().requires_grad_())
    assert torch.equal(loss(leaf), loss(images))
    for differentiate in (
        lambda: loss(leaf).backward(),
        lambda: tq.compress(leaf, 3).U.sum().backward(),
        lambda: tq.decompress(trained).sum().backward(),
        lambda: torch.func.grad(loss)(images),
        lambda: torch.func.jvp(loss, (images,), (images,)),
    ):
        with pytest.raises(NotImplementedError, match=r"no derivative.*torchquat\.nn\.CUR"):
            differentiate()
    (weight * tq.decompress(tq.compress(leaf, 3).detach())).sum().backward()
    assert weight.grad == tq.decompress(compressed).sum()
    assert torch.func.grad(lambda w: (w * tq.decompress(compressed)).sum())(weight) == weight.grad
