"""Check both CUDA back ends against the CPU, and time them: python -m scripts.check_cuda

It needs a checkout, torch, NumPy and Pillow, and no installation. The report is Markdown, to paste
into a bug report.

The work runs in a child process. A fault on a GPU spoils the whole process, and a kernel may hang,
so the child is replaced then, and the next row goes on.
"""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection

from .rows import COLUMNS, Row, describe, rows

_LONGEST_ROW = 150  # seconds, which a first compilation may take


def _work(pipe: Connection, device: str, is_quick: bool, first: int) -> None:
    """Sends the machine's description, the names of all rows, and then each row from ``first``."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # deterministic mode needs it
    pipe.send(describe(device))
    listed = list(rows(device, is_quick))
    pipe.send([name for name, _ in listed])
    for _, run in listed[first:]:
        pipe.send(row := run())
        if row.has_failed:
            return


def _results(device: str, is_quick: bool, deadline: float) -> Iterator[tuple[str, Row]]:
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    names: list[str] = []
    done = 0
    while not names or (done < len(names) and time.monotonic() < deadline):
        ours, theirs = context.Pipe(duplex=False)
        child = context.Process(target=_work, args=(theirs, device, is_quick, done))
        child.start()
        theirs.close()

        def receive(pipe: Connection = ours) -> object:
            if not pipe.poll(max(0, min(_LONGEST_ROW, deadline - time.monotonic()))):
                raise TimeoutError
            return pipe.recv()

        try:
            description, listed = receive(), receive()
            if not names:
                print(description, "", _line(COLUMNS), _line(["---"] * len(COLUMNS)), sep="\n")
            names = listed
            while done < len(names):
                row, done = receive(), done + 1
                yield names[done - 1], row
                if row.has_failed:
                    break
        except (EOFError, TimeoutError) as error:
            cause = "the process died" if isinstance(error, EOFError) else "it ran out of time"
            if not names:
                sys.exit(f"The check can't start: {cause}.")
            yield names[done], Row.failed(cause)
            done += 1
        finally:
            child.kill()
            child.join()
    yield from ((name, Row.failed("no time was left for it")) for name in names[done:])


def _line(cells: object) -> str:
    return "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="small sizes, timed once")
    parser.add_argument("--seconds", type=float, default=460, help="the time for the whole check")
    arguments = parser.parse_args()
    start, failures = time.monotonic(), 0
    for name, row in _results(arguments.device, arguments.quick, start + arguments.seconds):
        print(_line((name, *row.cells())), flush=True)
        failures += row.has_failed
    print(f"\n{failures} rows failed, in {time.monotonic() - start:.0f} s.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
