"""Every writer succeeds whole, or leaves the old file and nothing else."""

import errno
import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchquat as tq
from torchquat.io._atomic import write_whole

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX limits and signals")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@posix_only
@pytest.mark.parametrize(
    "suffix", ["jpg", "bmp", "ppm", "jp2", "png", "tif", "webp", "tga", "gif", "fits", "npz"]
)
def test_a_full_disk_leaves_the_old_file(tmp_path, suffix):
    import resource

    image, path = torch.randint(256, (3, 60, 60), dtype=torch.uint8), tmp_path / f"a.{suffix}"
    write, value = tq.io.write_image, image
    if suffix == "npz":
        write, value = tq.io.write_compressed, tq.compress(image, 8)
    write(path, value)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 100, path.stat().st_size - 1):
        with pytest.raises(OSError, match=f"too large: '.*a.{suffix}'$"):
            try:  # writes come up short and then fail, as on a disk that fills
                resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
                write(path, value)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert contents(tmp_path) == before


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch, has_links):
    def no_link(*_):
        raise OSError(errno.EPERM, "as on FAT")

    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    write_whole(tmp_path / "free", b"ours", replace=False)
    monkeypatch.setattr(os, "fsync", lambda _: (tmp_path / "taken").write_bytes(b"theirs"))
    with pytest.raises(FileExistsError, match="appeared during the work"):
        write_whole(tmp_path / "taken", b"ours", replace=False)
    assert contents(tmp_path) == {"free": b"ours", "taken": b"theirs"}


@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_process_and_leaves_no_temporary_file(tmp_path, name):
    def write():
        signal.signal(number, signal.SIG_DFL)
        os.fsync = lambda _: signal.raise_signal(number)
        write_whole(tmp_path / "a.png", b"new")

    (tmp_path / "a.png").write_bytes(b"old")
    number, process = (
        getattr(signal, name),
        multiprocessing.get_context("fork").Process(target=write),
    )
    process.start()
    process.join()
    assert process.exitcode == -number and contents(tmp_path) == {"a.png": b"old"}


@pytest.mark.parametrize("handler", [signal.SIG_DFL, signal.SIG_IGN, print])
def test_a_programs_handler_stays_and_any_thread_may_write(tmp_path, monkeypatch, handler):
    seen, before = [], signal.signal(signal.SIGTERM, handler)
    monkeypatch.setattr(os, "fsync", lambda _: seen.append(signal.getsignal(signal.SIGTERM)))
    write_whole(tmp_path / "a", b"main")
    with ThreadPoolExecutor() as pool:
        pool.submit(write_whole, tmp_path / "b", b"other").result()
    assert signal.signal(signal.SIGTERM, before) == handler == seen[1]
    assert (seen[0] == handler) == (handler != signal.SIG_DFL)
    assert contents(tmp_path) == {"a": b"main", "b": b"other"}
