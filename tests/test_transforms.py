import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

import torchquat as tq
from tests.samples import photograph

PIXELS = photograph(step=16)
LOW, HIGH = (PIXELS / 255).aminmax()


def test_every_kind_of_image_gets_the_layers_result():
    transform, expected = tq.transforms.CUR(5), tq.nn.CUR(5)(PIXELS / 255)
    rounded = (expected.clamp(LOW, HIGH) * 255).round().byte()
    assert torch.equal(transform(PIXELS / 255), expected.clamp(LOW, HIGH))
    assert torch.equal(transform(PIXELS), rounded)
    assert torch.equal(pil_to_tensor(transform(to_pil_image(PIXELS))), rounded)
    for kind, pixels in ((tv_tensors.Image, PIXELS), (tv_tensors.Video, PIXELS[None])):
        result = transform(kind(pixels))
        assert type(result) is kind and torch.equal(result, rounded.view_as(pixels))


@pytest.mark.parametrize(
    ("mode", "result"), [("L", "L"), ("RGBA", "RGBA"), ("P", "RGB"), ("CMYK", "RGB")]
)
def test_pil_modes_come_back_whole_at_full_rank(mode, result):
    picture = to_pil_image(PIXELS).convert(mode)
    assert tq.transforms.CUR(32)(picture).tobytes() == picture.convert(result).tobytes()


def test_masks_boxes_and_labels_pass_through():
    target = {
        "mask": tv_tensors.Mask(PIXELS),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 3, 4]], format="XYXY", canvas_size=(32, 32)),
        "labels": torch.tensor([3]),
    }
    image, result = v2.Compose([tq.transforms.CUR(3)])(tv_tensors.Image(PIXELS), target)
    assert not torch.equal(image, PIXELS) and all(result[key] is target[key] for key in target)


class Transformed(torch.utils.data.Dataset):
    transform = tq.transforms.CUR((2, 4))

    def __len__(self):
        return 30

    def __getitem__(self, index):
        return self.transform.make_params([])["rank"]


def test_random_ranks_cover_the_range_in_workers():
    ranks = torch.cat(list(torch.utils.data.DataLoader(Transformed(), 5, num_workers=2)))
    assert set(ranks.tolist()) == {2, 3, 4}


def test_a_backwards_range_is_refused():
    with pytest.raises(ValueError, match="high end of rank must be at least 5"):
        tq.transforms.CUR((5, 2))


@pytest.mark.parametrize("shape", [(32, 32), (1, 32, 32), (2, 1, 32, 32)])
def test_a_gray_image_gets_a_real_cur(shape):
    gray = PIXELS[1].double() / 255
    indices = tq.nn.CUR(5).select(gray[None])
    C, R = gray[:, indices.cols], gray[indices.rows]
    expected = C @ torch.linalg.pinv(C) @ gray @ torch.linalg.pinv(R) @ R
    expected = expected.clamp(*gray.aminmax())
    torch.testing.assert_close(tq.transforms.CUR(5)(gray.expand(shape)), expected.expand(shape))


def test_a_gray_picture_stays_gray():
    result = tq.transforms.CUR(5)(to_pil_image(PIXELS[:1]))
    assert torch.equal(pil_to_tensor(result), tq.transforms.CUR(5)(PIXELS[:1]))


class Drawn(Transformed):
    transform = tq.transforms.CUR(3, method="random", generator=torch.Generator())

    def __getitem__(self, index):
        return self.transform(PIXELS)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_generator_never_repeats_across_workers_and_epochs(workers):
    loader = torch.utils.data.DataLoader(Drawn(), sampler=range(4), num_workers=workers)
    assert len(torch.cat([*loader, *loader]).unique(dim=0)) == 8


def test_each_image_stays_within_its_own_values():
    images = torch.stack((PIXELS / 255, PIXELS / 50 - 2, PIXELS / 1000 + 0.4))
    assert tq.nn.CUR(4)(images)[0].min() < 0
    for image, found in zip(images, tq.transforms.CUR(4)(images), strict=True):
        torch.testing.assert_close(found, tq.nn.CUR(4)(image).clamp(*image.aminmax()))
        assert image.min() <= found.min() and found.max() <= image.max()


def test_a_rank_above_the_side_counts_as_the_side():
    transform, small = tq.transforms.CUR((6, 50)), PIXELS[:, :6, :9]
    assert all(torch.equal(transform(small), small) for _ in range(5))
