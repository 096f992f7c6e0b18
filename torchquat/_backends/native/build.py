"""Compile the native kernels, once for each set of vector instructions.

``setup.py`` loads this file alone, before torch is there, so it imports nothing of the package.
By hand: python torchquat/_backends/native/build.py [--into FOLDER] [--only NAME] [-- FLAGS]
"""

import argparse
import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).parent
SOURCES = HERE / "csrc"
FAILURE_NOTE = "build_failure.txt"

# Each name's vector width in bits, and its flags. A library each keeps the instructions apart:
# linked together, the copies of an inline function would be merged.
INSTRUCTION_SETS = {
    "avx512": (512, "-mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512"),
    "avx2": (256, "-mavx2 -mfma"),
    "portable": (128, ""),
}
_FLAGS = "-std=c++17 -O2 -ftree-vectorize -fPIC -fvisibility=hidden -pthread"
# These come after the user's flags. The kernels rely on NaN, signed zeros and the order of sums.
_IEEE_FLAGS = (
    "-fno-fast-math -fno-unsafe-math-optimizations -fno-associative-math -fno-reciprocal-math "
    "-fno-finite-math-only -fsigned-zeros -fno-math-errno"
)
_UNITS = {
    "matrices.cpp": "-ffp-contract=fast",
    "entrywise.cpp": "-ffp-contract=off",
    "runtime/call.cpp": "",
}
# What Zig, which is a cross compiler, calls the platform of each wheel.
WHEEL_TARGETS = {
    "manylinux_2_28_x86_64": "x86_64-linux-gnu.2.28",
    "manylinux_2_28_aarch64": "aarch64-linux-gnu.2.28",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}


class BuildError(Exception):
    """The first line says why, and the compiler's output follows."""


def _this_machine() -> str:
    """In the form of Zig's targets."""
    machine = platform.machine().lower()
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return f"{machine}-{platform.system().lower()}-gnu"


def library_name(instruction_set: str, target: str | None = None) -> str:
    suffix = "dll" if "windows" in (target or _this_machine()) else "so"
    return f"libtorchquat_{instruction_set}.{suffix}"


def source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted([*SOURCES.rglob("*.cpp"), *SOURCES.rglob("*.h")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _from_environment(name: str) -> list[str]:
    """-Ofast also links code that flushes subnormal numbers, and no later flag undoes that."""
    text = os.environ.get(name, "")
    words = shlex.split(text.replace("\\", "/") if platform.system() == "Windows" else text)
    return ["-O3" if word == "-Ofast" else word for word in words]


def _compiler(target: str | None) -> list[str]:
    """Zig builds for other platforms, and on Windows, whose own compiler has no vector types."""
    chosen = _from_environment("CXX")
    if target is None and (chosen or platform.system() != "Windows"):
        return chosen or ["c++"]
    if importlib.util.find_spec("ziglang") is None:
        raise BuildError("the package ziglang is missing. Install it, then reinstall torchquat")
    return [sys.executable, "-m", "ziglang", "c++", "-s", "-target", target or _this_machine()]


def _run(compiler: Sequence[str], *arguments: object) -> None:
    command = [*compiler, *map(str, arguments)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError:
        raise BuildError(
            f"no C++ compiler was found ({command[0]}). "
            "Install GCC or Clang, then reinstall torchquat"
        ) from None
    if done.returncode != 0:
        raise BuildError(f"the C++ compiler failed ({' '.join(compiler)})\n{done.stderr}")


def _suitable(target: str | None = None) -> list[str]:
    is_x86 = (target or _this_machine()).startswith("x86_64")
    return list(INSTRUCTION_SETS) if is_x86 else ["portable"]


def build(
    folder: Path,
    names: Sequence[str] = (),
    extra_flags: Sequence[str] = (),
    *,
    target: str | None = None,
) -> None:
    """Put the libraries into ``folder``: those named, or all that suit the architecture.

    ``target`` is one of Zig's. By default the libraries are for this machine.
    """
    names, compiler = names or _suitable(target), _compiler(target)
    flags = [*_FLAGS.split(), *_from_environment("CXXFLAGS"), *extra_flags, *_IEEE_FLAGS.split()]
    digest = f'-DTORCHQUAT_SOURCE_DIGEST="{source_digest()}"'
    linking = ["-shared", *_from_environment("LDFLAGS"), *flags]
    if "linux" in (target or ""):
        # Zig links a C++ runtime of its own, which can't catch what another's operator new throws.
        linking.append("-Wl,-Bsymbolic")
    folder.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=folder) as scratch,
        ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool,
    ):

        def compile_unit(name: str, unit: str) -> Path:
            result = Path(scratch, f"{name}_{Path(unit).stem}.o")
            own = *INSTRUCTION_SETS[name][1].split(), *_UNITS[unit].split(), digest
            _run(compiler, "-c", SOURCES / unit, "-I", SOURCES, *flags, *own, "-o", result)
            return result

        jobs = {name: [pool.submit(compile_unit, name, unit) for unit in _UNITS] for name in names}
        for name, compiled in jobs.items():
            objects = [job.result() for job in compiled]
            # A new file, since a running process may have the old one mapped.
            fresh = Path(scratch, library_name(name, target))
            _run(compiler, *objects, *linking, "-o", fresh)
            fresh.replace(folder / fresh.name)
    (folder / FAILURE_NOTE).unlink(missing_ok=True)


def build_or_note_why(folder: Path) -> None:
    """For an install, which has to succeed without a compiler."""
    try:
        build(folder)
    except BuildError as error:
        for name in INSTRUCTION_SETS:
            (folder / library_name(name)).unlink(missing_ok=True)
        (folder / FAILURE_NOTE).write_text(str(error), encoding="utf-8")
        print(f"torchquat will run on its torch kernels: {error}", file=sys.stderr)


def _is_current(folder: Path) -> bool:
    libraries, digest = (
        [folder / library_name(name) for name in _suitable()],
        source_digest().encode(),
    )
    return all(library.exists() and digest in library.read_bytes() for library in libraries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--into", type=Path, default=HERE)
    parser.add_argument("--only", nargs="+", choices=INSTRUCTION_SETS, default=())
    parser.add_argument("--target", choices=WHEEL_TARGETS.values(), help="another platform")
    parser.add_argument("--list-wheels", action="store_true", help="print their platform tags")
    parser.add_argument(
        "--if-stale", action="store_true", help="build as an install does, if a source has changed"
    )
    parser.add_argument("flags", nargs="*", help="more flags for the compiler")
    arguments = parser.parse_args()
    if arguments.list_wheels:
        print(*WHEEL_TARGETS)
    elif not arguments.if_stale:
        try:
            build(arguments.into, arguments.only, arguments.flags, target=arguments.target)
        except BuildError as error:
            sys.exit(str(error))
    elif not _is_current(arguments.into):
        print("Compiling the native kernels, which takes about a minute.", file=sys.stderr)
        build_or_note_why(arguments.into)


if __name__ == "__main__":
    main()
