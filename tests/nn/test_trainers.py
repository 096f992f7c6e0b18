"""The rows of the table in docs/tools.md that train a model: each takes a plain loop's steps."""

import accelerate
import lightning
import pytest
import torch
import transformers
from torch import nn
from torch.distributed.fsdp import fully_shard

import torchquat as tq
from tests.nn.models import Product, every_layer
from tests.processes import run_on_ranks

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

STEPS, RATE = 3, 0.01


class Model(nn.Module):
    """Every layer, a product with ``@``, and a quaternion parameter."""

    def __init__(self):
        super().__init__()
        self.layers = every_layer()
        self.products = nn.Sequential(Product(), Product(quaternion_parameter=True))

    def forward(self, x):
        torch.manual_seed(1)  # a trainer may draw numbers between two steps
        return {"loss": self.layers(self.products(x)).sin().sum()}


@pytest.fixture
def images():
    return torch.randn(8, 4, 6, 6, dtype=torch.float64)


def values(model):
    return [getattr(p, "components", p).detach() for p in model.parameters()]


def train(model, x):
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    for _ in range(STEPS):
        optimizer.zero_grad()
        model(x)["loss"].backward()
        optimizer.step()
    return model


def test_lightning(images, tmp_path):
    class Module(Model, lightning.LightningModule):
        def training_step(self, batch):
            return self(batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), RATE)

    model = Module().double()
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, logger=False, default_root_dir=tmp_path
    )
    trainer.fit(model, torch.utils.data.DataLoader([images] * STEPS, batch_size=None))
    loaded = Module.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    torch.testing.assert_close(values(model), values(train(Model().double(), images)))
    torch.testing.assert_close(values(loaded), values(model.float()))


def test_accelerate(images):
    accelerator, model = accelerate.Accelerator(cpu=True), Model().double()
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), RATE))
    for _ in range(STEPS):
        optimizer.zero_grad()
        accelerator.backward(model(images)["loss"])
        optimizer.step()
    torch.testing.assert_close(values(model), values(train(Model().double(), images)))


def test_the_hugging_face_trainer(images, tmp_path):
    def fit(model):
        arguments = transformers.TrainingArguments(
            tmp_path,
            use_cpu=True,
            max_steps=STEPS,
            optim="sgd",
            learning_rate=RATE,
            lr_scheduler_type="constant",
            max_grad_norm=0,
            per_device_train_batch_size=1,
            report_to="none",
        )
        data = [{"x": images}] * STEPS
        transformers.Trainer(model, arguments, lambda items: items[0], data).train()
        return model

    found = fit(tq.nn.real_parameters(Model().double()))
    torch.testing.assert_close(values(found), values(train(Model().double(), images)))
    assert (tmp_path / f"checkpoint-{STEPS}" / "model.safetensors").exists()
    with pytest.raises((TypeError, RuntimeError), match=r"[qQ]uaternion"):  # as it saves
        fit(Model().double())


def train_in_parallel(rank, images):
    half = images.chunk(2)[rank]
    copied, sharded = (tq.nn.real_parameters(Model().double()) for _ in range(2))
    train(nn.parallel.DistributedDataParallel(copied), half)
    fully_shard(sharded.layers[0])
    train(fully_shard(sharded), half)
    return values(copied), [p.full_tensor().detach() for p in sharded.parameters()]


def test_distributed_data_parallel_and_fsdp2(images, tmp_path):
    replicas = [Model().double() for _ in range(2)]  # each has its own estimate of spectral norm
    for _ in range(STEPS):
        for model, half in zip(replicas, images.chunk(2), strict=True):
            model.zero_grad()
            model(half)["loss"].backward()
        with torch.no_grad():
            for first, second in zip(*(model.parameters() for model in replicas), strict=True):
                second.copy_(first.sub_(RATE * (first.grad + second.grad) / 2))
    for found in run_on_ranks(2, tmp_path, train_in_parallel, images):
        torch.testing.assert_close(found, (values(replicas[0]),) * 2)
