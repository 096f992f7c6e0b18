"""Compressed batches under Lightning and the Hugging Face Trainer."""

import copy
import dataclasses
import pickle
import re

import pytest
import torch
from torch.utils.data import DataLoader, StackDataset

import torchquat as tq
from tests.compression.test_batches import assert_same, crops
from tests.samples import ROOT


@pytest.mark.parametrize("unit", [0.999, -5])
def test_lightnings_walk_over_a_batch_changes_all_but_dtypes(unit):
    apply = pytest.importorskip("lightning_utilities").apply_to_collection
    compressed = tq.compress(unit * crops() / 255, 3)
    for function, expected in (
        (torch.Tensor.bfloat16, compressed),
        (lambda tensor: tensor[:2], compressed[:2]),
    ):
        found = apply({"images": compressed}, torch.Tensor, function)["images"]
        assert type(found) is tq.io.CompressedImage
        assert_same(pickle.loads(pickle.dumps(found)), expected)
        assert torch.equal(tq.decompress(found), tq.decompress(expected))
    assert apply(compressed, torch.Tensor, lambda x: x.to("meta", torch.float16)).U.is_meta


def test_a_deep_copy_is_frozen_and_has_its_own_tensors():
    compressed = tq.compress(crops(), 3)
    tensors = compressed.C, compressed.U, compressed.R, compressed.rows, compressed.cols
    own, sharing = (copy.deepcopy(compressed, memo) for memo in ({}, {id(x): x for x in tensors}))
    assert own.U.data_ptr() != compressed.U.data_ptr() and sharing.U is compressed.U
    for found in (own, sharing):
        assert_same(found, compressed)
        with pytest.raises(dataclasses.FrozenInstanceError):
            found.U = found.U.half()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("precision", ["bf16-true", "bf16-mixed", "64-true"])
def test_lightnings_precision_leaves_the_images_as_they_are(precision, tmp_path):
    lightning = pytest.importorskip("lightning")
    compressed, seen, sizes = tq.compress(0.999 * crops() / 255, 3), [], []
    options = {"crop": (1, 2, 20, 21), "size": (8, 8), "flip": True}

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Conv2d(3, 1, 1)

        def training_step(self, batch, index):
            sizes.append(lightning.pytorch.utilities.data.extract_batch_size(batch))
            seen.append(tq.decompress(batch[0], **options))
            return self.layer(seen[-1].to(self.dtype)).mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    lightning.Trainer(
        accelerator="cpu",
        precision=precision,
        max_epochs=1,
        barebones=True,
        default_root_dir=tmp_path,
    ).fit(Model(), DataLoader(StackDataset(compressed, torch.arange(6)), batch_size=4))
    expected = [tq.decompress(part, **options) for part in (compressed[:4], compressed[4:])]
    torch.testing.assert_close(seen, expected, rtol=0, atol=0)
    assert sizes == [4, 2]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_manuals_hugging_face_trainer_trains_and_evaluates(tmp_path, monkeypatch):
    transformers = pytest.importorskip("transformers")
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "compressed-batches.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"^```py\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=2)
    model = transformers.ResNetForImageClassification(config)
    before = model.classifier[1].weight.detach().clone()
    compressed, labels = tq.compress(crops(), 3), torch.arange(6) % 2
    names = {"torch": torch, "tq": tq, "model": model, "compressed": compressed, "labels": labels}
    exec(code, names)
    found = names["trainer"].predict(names["data"]).predictions
    model.cpu().eval()
    assert not torch.equal(model.classifier[1].weight, before)
    torch.testing.assert_close(torch.tensor(found), model(tq.decompress(compressed)).logits)
