"""Triton's interpreter on CPU tensors, with a watch for the faults that it would hide.

It runs a program as one thread, and programs in turn. So the watch follows every load and store,
and objects to any two that a GPU's warps or programs could make in the other order.
"""

import collections
import contextlib
import dataclasses
import functools
from unittest import mock

import numpy as np
import torch
from torch.utils._pytree import tree_leaves

from tests.backend_choice import using
from torchquat._backends.triton import launching, self_check
from torchquat._kernels.runtime.backends import BACKENDS, Backend

NOBODY, SEVERAL = -1, -2


class Hazard(BaseException):
    """Not an Exception, which the back end would answer by falling back."""


class Accesses:
    """For each number of a storage: who last wrote it and who has read it, and in which epoch."""

    def __init__(self, tensor):
        storage = tensor.untyped_storage()
        self.first, self.itemsize = storage.data_ptr(), tensor.element_size()
        self.end = self.first + storage.nbytes()
        count = storage.nbytes() // self.itemsize
        self.writer, self.written, self.reader, self.read = np.full((4, count), NOBODY, np.int32)

    def note(self, addresses, program, epoch, is_store):
        if addresses.min() < self.first or addresses.max() >= self.end:
            raise Hazard("an access out of bounds")
        at = (addresses - self.first) // self.itemsize
        earlier = [(self.writer[at], self.written[at])]
        if is_store:
            earlier.append((self.reader[at], self.read[at]))
        for who, when in earlier:
            if ((who != NOBODY) & (who != program)).any():
                raise Hazard("two programs share a number that one of them writes")
            if (when == epoch).any():
                raise Hazard("a barrier is missing")
        if is_store:
            self.writer[at], self.written[at] = program, epoch
        else:
            is_first = (self.reader[at] == NOBODY) | (self.reader[at] == program)
            self.reader[at], self.read[at] = np.where(is_first, program, SEVERAL), epoch


class Watch:
    """An epoch lasts from one barrier to the next."""

    def __init__(self, builder, is_on):
        self._is_on = is_on
        self.builder, self.launches, self.epoch = builder, collections.Counter(), 0
        self._start = launching.start
        self._load, self._store = builder.create_masked_load, builder.create_masked_store

    def start(self, name, programs, args, options):
        self.launches[name] += 1
        tensors = [x for x in tree_leaves(args) if self._is_on and isinstance(x, torch.Tensor)]
        self.storages = {x.untyped_storage().data_ptr(): Accesses(x) for x in tensors}.values()
        with np.errstate(all="ignore"):
            self._start(name, programs, args, options)

    def barrier(self):
        self.epoch += 1

    def _note(self, pointers, mask, is_store):
        if not self._is_on:
            return
        addresses = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)].astype(
            np.int64
        )
        if addresses.size:
            owners = [each for each in self.storages if each.first <= addresses[0] < each.end]
            if not owners:
                raise Hazard("an access out of bounds")
            owners[0].note(addresses, self.builder.grid_idx[0], self.epoch, is_store)

    def load(self, pointers, mask, *rest):
        self._note(pointers, mask, False)
        return self._load(pointers, mask, *rest)

    def store(self, pointers, values, mask, *rest):
        self._note(pointers, mask, True)
        return self._store(pointers, values, mask, *rest)


class Everything(set):
    def __contains__(self, key):
        return True


def _once_a_launch(patch_language, watch):
    """The interpreter would patch Triton's language anew at each call of a helper."""

    @functools.cache
    def patch(launch, module):
        return patch_language(functions[module])

    def patched(function):
        functions[function.__module__] = function
        return patch(watch.launches.total(), function.__module__)

    functions = {}
    return patched


@contextlib.contextmanager
def on_triton(start, *, trusted=True):
    """CPU tensors get the Triton back end, with ``start`` in the place of each launch."""
    record = self_check.Record()
    if trusted:
        record.passed = Everything()
    backend = Backend("triton", lambda: record.failure, self_check.TRITON.kernels)
    with (
        using("torch"),
        mock.patch.dict("os.environ", TORCHQUAT_BACKEND=""),
        mock.patch.dict(BACKENDS, cpu=backend),
        mock.patch.object(self_check, "RECORD", record),
        mock.patch.object(launching, "start", start),
    ):
        yield record


@contextlib.contextmanager
def interpreted(*, trusted=True, tile=launching.TILE, watched=True):
    """Fails unless kernels ran, and torch's never had to take over."""
    from triton.runtime import interpreter

    watch = Watch(interpreter.interpreter_builder, watched)
    with (
        on_triton(watch.start, trusted=trusted) as record,
        mock.patch.object(launching, "TILE", tile),
        mock.patch.object(
            interpreter, "_patch_lang", _once_a_launch(interpreter._patch_lang, watch)
        ),
        mock.patch.multiple(
            watch.builder,
            create_masked_load=watch.load,
            create_masked_store=watch.store,
            create_barrier=watch.barrier,
            options=dataclasses.replace(watch.builder.options, sanitize_overflow=False),
        ),
    ):
        yield watch
    assert record.failure is None and watch.launches
