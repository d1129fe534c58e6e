"""A process that compiles the kernels on the first line of its input. It ends when that input is closed, as
it is when its parent dies."""

import json
import os
import sys
import threading


def _end_with_input() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


def _serve() -> None:
    wanted = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with_input, daemon=True).start()

    from partition.compiling.ahead import make
    from partition.compiling.clock import COMPILATIONS
    from partition.compiling.signatures import Variant

    with COMPILATIONS:
        for plain in wanted:
            make(Variant.from_plain(plain))
    os._exit(0)


if __name__ == "__main__":
    _serve()
