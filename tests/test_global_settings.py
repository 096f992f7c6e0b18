"""No public callable depends on torch's default dtype or device, unless it is given no tensor.

``linalg`` and the table of torch functions have such tests of their own.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import torch
from PIL import Image
from torch.utils.data import default_collate

import torchquat as tq
from tests.clips import mixamo_clip
from tests.processes import one_process_group
from tests.samples import photograph
from torchquat._cli.main import main
from torchquat._selection.registry import METHODS

CORES = ("projection", "cross")
LAYER_METHODS = sorted(set(METHODS) - {"rect_maxvol"})


@contextlib.contextmanager
def default_dtype(dtype):
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


# A tensor that strays to the meta device has no values, so it can't go unnoticed.
SETTINGS = {"float64": lambda: default_dtype(torch.float64), "meta": lambda: torch.device("meta")}


@pytest.fixture(scope="module", params=[torch.float32, torch.float64], ids=str)
def given(request, tmp_path_factory):
    """Inputs on the CPU, made under torch's own defaults."""
    torch.manual_seed(0)
    dtype, folder = request.param, tmp_path_factory.mktemp("given")
    randn, pixels = functools.partial(tq.randn, dtype=dtype), photograph(step=16)[:, :12, :16]
    known = torch.rand(12, 16) < 0.8
    tq.io.write_image(folder / "mask.png", (~known).expand(3, -1, -1).float())
    for name in ("photo.png", "photo.jpg", "photo.tif"):
        tq.io.write_image(folder / name, pixels)
    tq.io.write_compressed(folder / "photo.npz", tq.compress(pixels, 3))
    (folder / "clip.bvh").write_text(mixamo_clip())
    clip = tq.io.read_bvh(folder / "clip.bvh")
    return SimpleNamespace(
        dtype=dtype,
        place={"dtype": dtype, "device": "cpu"},
        folder=folder,
        A=randn(12, 16),
        low=randn(12, 2) @ randn(2, 16),
        tall=randn(2, 12, 3),
        square=randn(12, 12) + 20 * tq.eye(12, dtype=dtype),
        b=randn(12),
        maps=randn(3, 2, 5, 6),
        pixels=pixels,
        images=torch.rand(2, 3, 12, 16, dtype=dtype),
        known=known,
        clip=clip,
        positions=clip.positions.to(dtype),
    )


def with_gradient(function, x):
    x = x.detach().requires_grad_()
    y = function(x)
    return y, torch.autograd.grad(abs(y).square().sum(), x)


def trained(layer, x):
    """Both passes on both kinds of input, what they leave in the layer, and its use afterwards."""
    plain = x.components.movedim(-1, 2).flatten(1, 2)
    passes = [with_gradient(layer, each) for each in (x, plain)]
    return passes, dict(layer.state_dict()), layer.eval()(x)


def approximation(result):
    return result, result.reconstruct(), result.reconstruct(rows=[1, 0], cols=slice(2))


def sparse(g):
    A = tq.SparseMatrix([[0, 1, 1], [2, 0, 0]], g.b[:3], (3, 12))
    return A, A.mH, A @ g.b, g.b[:3] @ A, A.to(torch.float64), with_gradient(A.__matmul__, g.b)


def forms(A):
    return A, tq.SparseMatrix.from_dense(A), (lambda x: A @ x, lambda y: A.mH @ y)


def batch(g):
    compressed = tq.compress(g.images, 3)
    collated = default_collate([compressed[0], tq.compress(g.pixels, 3)])
    return compressed[[1, 0]], compressed.__getitems__([1]), collated, compressed.to(torch.float64)


def written(write, value, *names):
    for name in names:
        write(name, value)
    return [content(Path(name)) for name in names]


def content(path):
    """An archive has the time in it."""
    return tq.io.read_compressed(path) if path.suffix == ".npz" else path.read_bytes()


def in_one_process(function, shard):
    with one_process_group():
        return function(shard)


def layer_case(kind, *sizes, take=lambda maps: maps):
    return lambda g: trained(kind(*sizes, **g.place), take(g.maps))


def transform_case(function):
    options = [{}] if "shift" in function.__name__ else [{}, {"axis": (1, 2, 3), "side": "right"}]
    return lambda g: [with_gradient(functools.partial(function, **each), g.A) for each in options]


def metric_case(function):
    return lambda g: (function(g.A, g.low), function(*g.images), function(g.pixels, g.pixels // 2))


CASES = {
    "QuaternionTensor": lambda g: (tq.QuaternionTensor(g.A.components), g.A.vector, g.A.real),
    "SparseMatrix": sparse,
    "as_quaternion": lambda g: tq.as_quaternion(g.images),
    "backend": lambda g: tq.backend("cpu"),
    "block_deim": lambda g: tq.block_deim(g.A, 4, block_size=2),
    "complete": lambda g: (fit := tq.complete(g.low, g.known, 2, max_iter=4), fit.reconstruct()),
    "compress": lambda g: [
        *(tq.compress(x, 3, core=c) for x in (g.pixels, g.images, g.images[0]) for c in CORES),
        *(tq.compress(g.pixels, psnr=30, core=core) for core in CORES),
        tq.compress(g.images[..., :1].expand(-1, -1, -1, 16), 3),
    ],
    "cross": lambda g: approximation(
        tq.cross(lambda rows, cols: g.A[rows][:, cols], g.A.shape, 3, device="cpu")
    ),
    "cur": lambda g: [
        *(approximation(tq.cur(g.A, 3, core=core)) for core in CORES),
        *(tq.cur(g.low, rtol=1e-3, core=core) for core in CORES),
        with_gradient(lambda A: tq.cur(A, 3).reconstruct(), g.A),
    ],
    "decompress": lambda g: [tq.decompress(tq.compress(x, 3)) for x in (g.pixels, g.images)],
    "eye": lambda g: tq.eye(2, 3, **g.place),
    "from_complex": lambda g: tq.from_complex(tq.to_complex(g.A)),
    "from_numpy": lambda g: tq.from_numpy(g.A.components.numpy()),
    "from_rgb": lambda g: [*map(tq.from_rgb, (g.pixels, g.images, Image.new("L", (2, 3), 9)))],
    "from_vectors": lambda g: tq.from_vectors(g.positions),
    "gmres": lambda g: [
        tq.gmres(A, g.b, preconditioner=g.square.mH)
        for A in (*forms(g.square)[:2], g.square.__matmul__)
    ],
    "gmva": lambda g: tq.gmva(g.A, 3),
    "greedy_maxvol": lambda g: (
        tq.greedy_maxvol(g.A, 3),
        tq.greedy_maxvol(g.A, 2, init=([0, 1], [2, 3])),
    ),
    "inpaint": lambda g: [tq.inpaint(x, g.known, rounds=2) for x in (g.pixels, g.images[0])],
    "lsqr": lambda g: [
        *(tq.lsqr(A, g.b) for A in forms(g.tall[0])),
        tq.lsqr(g.tall[0], g.b, preconditioner=g.low[:3, :3]),
    ],
    "maxvol": lambda g: (tq.maxvol(g.tall), tq.maxvol(g.tall[0], rows=[0, 1, 2])),
    "preconditioner": lambda g: [
        tq.preconditioner(g.tall, method=method)
        for method in ("rect_maxvol", "maxvol", "random", "norm")
    ],
    "randn": lambda g: tq.randn(2, 3, **g.place),
    "rect_maxvol": lambda g: (tq.rect_maxvol(g.tall), tq.rect_maxvol(g.tall, min_rows=6)),
    "select": lambda g: [tq.select(g.A, 3, method=method) for method in METHODS],
    "tensor_cur": lambda g: [
        tq.tensor_cur(x, 3, core=core) for x in (g.pixels, g.images) for core in CORES
    ],
    "to_complex": lambda g: tq.to_complex(g.A),
    "to_rgb": lambda g: tq.to_rgb(g.A),
    "zeros": lambda g: tq.zeros(2, 3, **g.place),
    "distributed.maxvol": lambda g: in_one_process(tq.distributed.maxvol, g.tall),
    "distributed.rect_maxvol": lambda g: in_one_process(tq.distributed.rect_maxvol, g.tall),
    **{f"fft.{name}": transform_case(getattr(tq.fft, name)) for name in tq.fft.__all__},
    **{f"metrics.{name}": metric_case(getattr(tq.metrics, name)) for name in tq.metrics.__all__},
    "io.CompressedImage": batch,
    "io.read_bvh": lambda g: tq.io.read_bvh(g.folder / "clip.bvh"),
    "io.read_compressed": lambda g: tq.io.read_compressed(g.folder / "photo.npz"),
    "io.read_image": lambda g: [
        tq.io.read_image(g.folder / f"photo.{kind}") for kind in ("png", "jpg", "tif")
    ],
    "io.write_compressed": lambda g: written(
        tq.io.write_compressed, tq.compress(g.images, 3)[1], "out.npz"
    ),
    "io.write_image": lambda g: written(tq.io.write_image, g.images[0], "out.png", "out.tif"),
    "motion.difference_matrix": lambda g: tq.motion.difference_matrix(g.positions),
    "motion.humanoid_joints": lambda g: tq.motion.humanoid_joints(g.positions, g.clip.parents),
    "motion.keyframes": lambda g: [
        tq.motion.keyframes(g.positions[:, :4], count=count) for count in (None, 2, 6)
    ],
    "motion.major_joints": lambda g: tq.motion.major_joints(g.clip.joint_names),
    "motion.reconstruction_error": lambda g: tq.motion.reconstruction_error(g.A, [0, 3]),
    "motion.rest_pose_frames": lambda g: tq.motion.rest_pose_frames(g.positions),
    "nn.BatchNorm1d": layer_case(tq.nn.BatchNorm1d, 2, take=lambda maps: maps[:, :, 0]),
    "nn.BatchNorm2d": layer_case(tq.nn.BatchNorm2d, 2),
    "nn.CUR": lambda g: [
        *(with_gradient(tq.nn.CUR(3, method=method), g.images) for method in LAYER_METHODS),
        with_gradient(tq.nn.CUR(3, core="cross"), g.images),
        tq.nn.CUR(3)(g.images, tq.nn.CUR(3).select(g.images)),
        trained(tq.nn.CUR(3), g.maps),
    ],
    "nn.Componentwise": lambda g: trained(tq.nn.Componentwise(torch.nn.Tanh()), g.maps),
    "nn.Conv1d": layer_case(tq.nn.Conv1d, 2, 3, 3, take=lambda maps: maps[:, :, 0]),
    "nn.Conv2d": layer_case(tq.nn.Conv2d, 2, 3, 3),
    "nn.ConvTranspose2d": layer_case(tq.nn.ConvTranspose2d, 2, 3, 3),
    "nn.Dropout": lambda g: trained(tq.nn.Dropout(), g.maps),
    "nn.Linear": layer_case(tq.nn.Linear, 2, 3, take=lambda maps: maps[:, :, 0, 0]),
    "nn.MaxPool2d": lambda g: trained(tq.nn.MaxPool2d(2), g.maps),
    "nn.real_parameters": lambda g: (
        tq.nn.real_parameters(torch.nn.Embedding.from_pretrained(g.A.clone(), freeze=False)).weight
    ),
    "nn.spectral_norm": lambda g: trained(
        tq.nn.spectral_norm(tq.nn.Conv2d(2, 3, 3, **g.place)), g.maps
    ),
    "transforms.CUR": lambda g: [
        *(tq.transforms.CUR((2, 5))(x) for x in (g.pixels, g.images)),
        tq.transforms.CUR(2)(Image.open(g.folder / "photo.png").convert("P")).tobytes(),
    ],
}
COMMANDS = [
    "compress {0}/photo.png --rank 3 -o out.npz",
    "compress {0}/photo.png --psnr 30 -o out.npz",
    "decompress {0}/photo.npz -o out.png",
    "info {0}/photo.npz",
    "inpaint {0}/photo.png --mask {0}/mask.png -o out.png",
    "keyframes {0}/clip.bvh",
    "keyframes {0}/clip.bvh --count 3 --plot out.png",
]


def plain(value):
    """What ``assert_close`` can compare, which looks at dtypes and devices too."""
    if isinstance(value, tq.QuaternionTensor):
        return value.components
    if isinstance(value, tq.SparseMatrix):
        return plain(value.to_dense())
    if isinstance(value, str | bytes):
        return np.array(list(value.encode() if isinstance(value, str) else value))
    if dataclasses.is_dataclass(value):
        return plain([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, dict):
        return plain(list(value.values()))
    return [*map(plain, value)] if isinstance(value, list | tuple) else value


def assert_unaffected(call):
    def outcome(setting):
        torch.manual_seed(0)
        with setting():
            return plain(call())

    # These come first, since a first call may fill a cache.
    outcomes = {name: outcome(setting) for name, setting in SETTINGS.items()}
    expected = outcome(contextlib.nullcontext)
    for name, found in outcomes.items():
        label = functools.partial("under the default {}: {}".format, name)
        torch.testing.assert_close(found, expected, rtol=0, atol=0, msg=label)


def public_callables(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from () if value is tq.linalg else public_callables(value)
        elif callable(value):
            yield f"{module.__name__}.{name}".removeprefix("torchquat."), value


def test_every_public_callable_has_a_case():
    def only_holds_values(kind):
        is_result = dataclasses.is_dataclass(kind) and kind is not tq.io.CompressedImage
        return is_result or (inspect.isclass(kind) and issubclass(kind, Exception))

    transforms = importlib.import_module("torchquat.transforms")
    found = dict((*public_callables(tq), *public_callables(transforms)))
    assert set(CASES) == {name for name, value in found.items() if not only_holds_values(value)}


@pytest.mark.parametrize("name", CASES)
def test_a_call_follows_its_inputs(given, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_unaffected(lambda: CASES[name](given))


@pytest.mark.parametrize(
    "draw",
    [
        lambda g, **source: tq.select(g.A, 3, method="random", **source),
        lambda g, **source: tq.preconditioner(g.tall, method="random", **source),
        lambda g, **source: tq.tensor_cur(g.images, 3, **source),
        lambda g, **source: tq.nn.CUR(3, method="random", **source)(g.images),
    ],
)
def test_a_seeded_generator_draws_the_same(given, draw):
    assert_unaffected(lambda: draw(given, generator=torch.Generator().manual_seed(0)))


@pytest.mark.parametrize("given", [torch.float32], indirect=True, ids=str)
@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_a_command_gives_the_same_files(given, line, tmp_path, monkeypatch, capsys):
    def run():
        assert main([word.format(given.folder) for word in line.split()]) == 0
        printed, outputs = capsys.readouterr().out, sorted(tmp_path.iterdir())
        found = [*map(content, outputs)] or printed
        for path in outputs:
            path.unlink()
        return found

    monkeypatch.chdir(tmp_path)
    assert_unaffected(run)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tq.zeros(2),
        lambda: tq.eye(2),
        lambda: tq.randn(2),
        lambda: tq.as_quaternion([1, 2]),
        lambda: tq.nn.Linear(2, 3).weight,
        lambda: tq.nn.Conv1d(2, 3, 1).bias,
        lambda: tq.nn.Conv2d(2, 3, 1).weight,
        lambda: tq.nn.ConvTranspose2d(2, 3, 1).weight,
        lambda: tq.nn.BatchNorm2d(2).running_mean,
        lambda: tq.SparseMatrix.from_scipy(x=scipy.sparse.eye(2)),
    ],
)
def test_what_is_given_no_tensor_follows_the_defaults(make):
    with default_dtype(torch.float64), torch.device("meta"):
        made = make()
    assert (made.dtype, made.device.type) == (torch.float64, "meta")
