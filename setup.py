"""What pyproject.toml can't state about the build: compiling the native kernels.

With a platform's tag in TORCHQUAT_WHEEL, as ``scripts/wheels`` sets it, they are cross-compiled.
"""

import os
import runpy
import shutil
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

NATIVE = Path("torchquat", "_backends", "native")
WHEEL = os.environ.get("TORCHQUAT_WHEEL")


class PlatformDistribution(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class CopyAfresh(build_py):
    """setuptools never removes a file from ``build/``, so a renamed one would ship twice."""

    def run(self) -> None:
        if not self.editable_mode:
            shutil.rmtree(Path(self.build_lib, "torchquat"), ignore_errors=True)
        super().run()


class BuildKernels(build_ext):
    def run(self) -> None:
        in_place = self.inplace or self.editable_mode
        builder = runpy.run_path(str(NATIVE / "build.py"))
        folder = NATIVE if in_place else Path(self.build_lib, NATIVE)
        if WHEEL:  # one that is handed to others mustn't fall back
            builder["build"](folder, target=builder["WHEEL_TARGETS"][WHEEL])
        else:
            builder["build_or_note_why"](folder)


class WheelForAnyPython(bdist_wheel):
    """The libraries are loaded with ctypes, and know neither Python's version nor torch's."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", WHEEL or super().get_tag()[2]


setup(
    distclass=PlatformDistribution,
    cmdclass={"build_py": CopyAfresh, "build_ext": BuildKernels, "bdist_wheel": WheelForAnyPython},
)
