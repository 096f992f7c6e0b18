"""Blur a colour photograph, add noise, and restore it with the quaternion Fourier transform."""

import argparse
from pathlib import Path

import skimage.data
import torch
from torch import Tensor

import torchquat as tq

GREY = tq.QuaternionTensor(torch.tensor([0.0, 1, 1, 1])).sgn()
SIDE, NOISE = 9, 0.01


def shaken(image: Tensor, kernel: Tensor) -> Tensor:
    """The blur wraps around the borders, as the transform assumes; a camera's doesn't."""
    wrapped = torch.nn.functional.pad(image, (SIDE // 2,) * 4, mode="circular")
    blurred = torch.nn.functional.conv2d(wrapped[:, None], kernel.flip(0, 1)[None, None])[:, 0]
    return blurred + NOISE * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def deblurred(image: Tensor, kernel: Tensor) -> Tensor:
    """Least squares with a penalty on the gradient, heavier for colour than for brightness."""
    height, width = image.shape[1:]
    response = tq.fft.fft2(kernel, (height, width), axis=GREY)
    spectrum = response.conj() * tq.fft.fft2(tq.from_rgb(image), axis=GREY)

    # Along the grey axis brightness is the part of the spectrum that commutes with it.
    brightness = (spectrum - GREY * spectrum * GREY) / 2
    rows, columns = (4 * (torch.pi * torch.fft.fftfreq(n)).sin() ** 2 for n in (height, width))
    gain, roughness = abs(response) ** 2, rows[:, None] + columns
    restored = brightness / (gain + 0.005 * roughness)
    restored += (spectrum - brightness) / (gain + 0.2 * roughness)
    # The kernel's centre, not its corner, is the origin.
    return tq.to_rgb(tq.fft.ifft2(restored, axis=GREY)).roll((SIDE // 2, SIDE // 2), (1, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    astronaut = Path(skimage.data.data_dir, "astronaut.png")
    parser.add_argument("photo", nargs="?", type=Path, default=astronaut)
    parser.add_argument("--picture", type=Path, help="write the blurred and the restored one there")
    arguments = parser.parse_args()
    sharp, diagonal_streak = tq.io.read_image(arguments.photo), torch.eye(SIDE) / SIDE
    before = shaken(sharp, diagonal_streak)
    after = deblurred(before, diagonal_streak)
    for name, image in (("blurred", before), ("restored", after)):
        print(f"{name}: {tq.metrics.psnr(sharp, image, clamp=True):.1f} dB")
    if arguments.picture:
        tq.io.write_image(arguments.picture, torch.cat((before, after), 2).clamp(0, 1))


if __name__ == "__main__":
    main()
