"""Set-up shared by the tests and by the examples in docstrings."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import torch

import torchquat as tq
from tests.processes import one_process_group
from torchquat._backends.native.library import LIBRARY

# Tests use loopback only, whatever the machine's name resolves to.
_LOOPBACK = {"darwin": "lo0", "win32": "Loopback Pseudo-Interface 1"}
os.environ["GLOO_SOCKET_IFNAME"] = _LOOPBACK.get(sys.platform, "lo")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    threadpoolctl.threadpool_limits(1)
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--native-folder", type=Path, help="test the libraries that were built there")


def pytest_configure(config):
    LIBRARY.folder = config.getoption("--native-folder") or LIBRARY.folder
    if config.getoption("markexpr") == "triton":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it once, when it is imported


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Outside CI, a module that needs a missing package is skipped, as on a borrowed GPU."""
    report = yield
    missing = re.search(r"No module named '(\w+)'", str(report.longrepr)) if report.failed else None
    if missing and not os.environ.get("CI"):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 0, missing[0])
    return report


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _docstring_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(
            np=np, torch=torch, tq=tq, Path=Path, one_process_group=one_process_group
        )
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
