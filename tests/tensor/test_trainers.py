"""Quaternion parameters under Lightning, and with each of timm's optimizers."""

import warnings

import pytest
import torch
from torch import nn, optim

from tests.tensor.test_optimizers import as_parameter, as_real, loss, tensors, train

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", [optim.AdamW, optim.LBFGS])
def test_a_warm_up_in_lightnings_training_step_is_on_time(kind, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self, make):
            super().__init__()
            self.weights = nn.ParameterList(tensors(make))

        def training_step(self, batch, index):
            self.optimizers().param_groups[0]["lr"] = 0.01 * (self.global_step + 1)
            return loss(*self.weights)

        def configure_optimizers(self):
            return kind(self.parameters(), lr=0.0)

    def run(make):
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=1,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=tmp_path / make.__name__,
        )
        with warnings.catch_warnings(action="ignore"):
            trainer.fit(model := Model(make), torch.utils.data.DataLoader(range(4)))
        return [getattr(p, "components", p) for p in model.weights]

    torch.testing.assert_close(run(as_parameter), run(as_real), rtol=0, atol=0)


def test_each_of_timms_optimizers_is_right():
    timm_optim = pytest.importorskip("timm.optim")

    def run(name, parameters):
        torch.manual_seed(0)
        return train(timm_optim.create_optimizer_v2(list(parameters), name, lr=0.01), 3)

    checked = set()
    for name in timm_optim.list_optimizers():
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = run(name, tensors(as_real))
        except Exception:  # it needs a GPU, another library or a second derivative
            continue
        found = run(name, tensors(as_parameter))
        torch.testing.assert_close(found, expected, rtol=0, atol=0, msg=name)
        checked.add(name)
    assert {"adamw", "lamb", "lion", "madgrad"} <= checked
