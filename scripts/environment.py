"""The checkout's own ``.venv``, in which the scripts ``demo``, ``test`` and ``docs`` run."""

import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(*command: object) -> None:
    """If the command fails, so does this script. Ctrl-C is the command's to answer."""
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if status := subprocess.call([str(word) for word in command]):
        sys.exit(status)


def prepare(extras: str) -> None:
    """Install torchquat with ``extras``, and keep the native kernels in step with their sources."""
    project, stamp = (ROOT / "pyproject.toml").read_bytes(), VENV / f"installed-{extras}"
    if not stamp.exists() or stamp.read_bytes() != project:
        notice = (
            f"Installing torchquat[{extras}] into {VENV}; torch is large, so this takes minutes."
        )
        print(notice, file=sys.stderr)
        if not PYTHON.exists():
            run(os.environ.get("PYTHON", sys.executable), "-m", "venv", VENV)
        # One call, so that pip picks a torch and a torchvision that match.
        run(PYTHON, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[{extras}]")
        stamp.write_bytes(project)
    run(PYTHON, ROOT / "torchquat/_backends/native/build.py", "--if-stale")
