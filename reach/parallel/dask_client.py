"""Calls on a Dask cluster, for the engine and the checker alike.

Dask moves Python objects as pickles, so a cluster must be trusted as this machine is. Nothing here is
written to a file.

Whatever a cluster fails to deliver is computed here. A call has the same result wherever it runs, so a lost
worker or scheduler costs time and nothing else.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import logging
import pickle
import re
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from reach.errors import InputError, MissingExtraError
from reach.floats import strict_floats
from reach.model.expr import Expr, walk

T = TypeVar("T")

_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})", re.ASCII)
_CONNECT_SECONDS = 3
_ANSWER_SECONDS = 10
_PATIENCE_SECONDS = 2.0
_BLOCK_BYTES = 1 << 22
_SMALL_ARRAY_BYTES = 1 << 16
_PARCELS_KEPT = 3
_COMPUTING_CODE = (
    "partition",
    *(f"reach/{name}" for name in ("networks", "model", "bounds", "engine", "checker")),
)

_log = logging.getLogger(__name__)


class Connection:
    """A scheduler's client. One thread at a time may use it."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise MissingExtraError.named("dask", "--scheduler") from None
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[1]) < 2**16:
            raise InputError(
                f"{address[:100]!r} is not the address of a scheduler",
                remedy="Give tcp://HOST:PORT, as `dask scheduler` prints it.",
            )
        self.address = address
        self.remote_calls = self.local_calls = self.bytes_shared = 0
        self._blocks: dict[bytes, Any] = {}
        self._parcels: dict[tuple[bytes, ...], Any] = {}
        self._late = self._lost = False
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = "no Dask scheduler answers" if isinstance(error, OSError) else f"cannot connect ({error})"
            raise InputError(
                f"{cause} at {address}",
                remedy="Start one with `dask scheduler`, check the address, or leave out --scheduler.",
            ) from None
        try:
            self._greet()
        except BaseException:
            self.close()
            raise

    def threads(self) -> int:
        """How many calls the cluster can run at once, just now."""
        return sum((self._ask(self._client.nthreads) or {}).values())

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """function(shared, *piece) for each piece, in order. Of `shared`, only what has changed is sent.

        A piece that is late is computed here, so the caller gets to look at its limits whatever the cluster
        is doing.
        """
        window, state = 2 * max(self.threads(), 1), self._share(shared)
        submitted = (self._submit(_call, dumps((function, piece)), *state) for piece in pieces)
        with contextlib.closing(_running_ahead(submitted, window)) as futures:
            for piece, future in zip(pieces, futures, strict=True):
                self._late = not _arrives(future, 0.01 if self._late else _PATIENCE_SECONDS)
                yield self._result(
                    None if self._late else future, _PATIENCE_SECONDS, function, (shared, *piece)
                )

    def each(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """function(*job) for each job, in order. A job is awaited for as long as any worker lives.

        Dask cannot stop a job that has started, so each needs limits of its own.
        """
        call = dumps((lambda job: function(*job), ()))
        submitted = (self._submit(_call, call, *self._share(job)) for job in jobs)
        with contextlib.closing(_running_ahead(submitted, len(jobs))) as futures:
            for job, future in zip(jobs, futures, strict=True):
                while not (arrived := _arrives(future, _PATIENCE_SECONDS)) and self.threads():
                    pass
                yield self._result(future if arrived else None, _ANSWER_SECONDS, function, job)

    def close(self) -> None:
        """The cluster forgets this connection's data, and drops the calls that have not started."""
        self._blocks.clear()
        self._parcels.clear()
        with contextlib.suppress(OSError):
            self._client.close(timeout=_CONNECT_SECONDS)

    def _greet(self) -> None:
        """Fail now if the cluster cannot work for us. One that is merely busy will do."""
        probe = self._submit(_require_code, code_digest())
        if _arrives(probe, _ANSWER_SECONDS if self.threads() else _CONNECT_SECONDS):
            try:
                probe.result(timeout=_ANSWER_SECONDS)
            except Exception as error:  # Ours, or whatever unpickling raises where cellreach is missing.
                raise _other_code(self.address) from error
        elif not self.threads():
            raise InputError(
                f"the scheduler at {self.address} has no workers",
                remedy=f"Start some with `dask worker {self.address}`.",
            )

    def _share(self, value: Any) -> list[Any]:
        """Futures of a parcel and its blocks.

        Each is the result of a task, and not scattered data: the scheduler can then make it again when the
        worker that held it dies. Blocks are known by their content, so a changed array costs its changes.
        """
        if self._lost:
            return []
        buffers: list[memoryview] = []
        buffers.append(memoryview(dumps(value, buffers)))
        blocks = [raw[i : i + _BLOCK_BYTES] for raw in buffers for i in range(0, len(raw), _BLOCK_BYTES)]
        digests = tuple(hashlib.sha256(block).digest() for block in blocks)
        for digest, block in zip(digests, blocks, strict=True):
            if digest not in self._blocks:
                self._blocks[digest] = self._submit(bytes, block.tobytes())
                self.bytes_shared += len(block)
        parcel = self._parcels.pop(digests, None)
        if parcel is None:
            parcel = self._submit(Parcel, tuple(len(raw) for raw in buffers), code_digest())
        self._parcels = dict([*self._parcels.items(), (digests, parcel)][-_PARCELS_KEPT:])
        self._blocks = {digest: self._blocks[digest] for kept in self._parcels for digest in kept}
        return [parcel, *(self._blocks[digest] for digest in digests)]

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A future, or None once the scheduler is gone."""
        return self._ask(lambda: self._client.submit(function, *arguments, pure=False))

    def _result(
        self, future: Any, seconds: float, function: Callable[..., T], arguments: tuple[Any, ...]
    ) -> T:
        """A call that failed there is made here, so an error of its own is raised just as with threads."""
        if future is not None:
            try:
                data = future.result(timeout=seconds)
            except Exception as error:
                _log.info("a call failed on the cluster, and is made here: %r", error)
            else:
                self.remote_calls += 1
                return loads(data)
        self.local_calls += 1
        return function(*arguments)

    def _ask(self, request: Callable[[], T]) -> T | None:
        try:
            return None if self._lost else request()
        except Exception:  # Dask has many ways to say that its scheduler is gone.
            _log.warning("The scheduler at %s is gone. The work goes on here.", self.address)
            self._lost = True
            return None


class Parcel:
    """Shared state on a worker, put together from its blocks once, and freed when Dask drops the parcel."""

    def __init__(self, lengths: tuple[int, ...], code: str) -> None:
        self._lengths, self._code = lengths, code
        self._lock, self._opened = threading.Lock(), list[Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._lengths, self._code)

    def open(self, blocks: Iterable[bytes]) -> Any:
        with self._lock:
            if not self._opened:
                _require_code(self._code)
                rest = iter(blocks)
                *arrays, data = (
                    bytearray().join(itertools.islice(rest, -(-length // _BLOCK_BYTES)))
                    for length in self._lengths
                )
                self._opened.append(loads(bytes(data), arrays))
            return self._opened[0]


def dumps(value: Any, large: list[memoryview] | None = None) -> bytes:
    """A pickle in which expressions are a flat table: a deep one would overflow the stack.

    The memory of large arrays is not copied into it, but added to `large` if that is given.
    """
    import cloudpickle  # type: ignore[import-untyped]

    roots: dict[Expr, int] = {}

    class Flattening(cloudpickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return roots.setdefault(item, len(roots)) if type(item) is Expr else None

    def is_inline(buffer: pickle.PickleBuffer) -> bool:
        if large is None or buffer.raw().nbytes < _SMALL_ARRAY_BYTES:
            return True
        large.append(buffer.raw())
        return False

    body = io.BytesIO()
    Flattening(body, protocol=5, buffer_callback=is_inline).dump(value)
    place = {node: index for index, node in enumerate(walk(roots))}
    table = [(node.op, [place[arg] for arg in node.args], node.value) for node in place]
    return pickle.dumps((table, [place[root] for root in roots]), 5) + body.getvalue()


def loads(data: bytes, large: Sequence[bytearray] = ()) -> Any:
    """The inverse of `dumps`."""
    stream, nodes = io.BytesIO(data), list[Expr]()
    table, roots = pickle.load(stream)
    for op, arguments, value in table:
        nodes.append(Expr(op, tuple(nodes[index] for index in arguments), value))

    class Rebuilding(pickle.Unpickler):
        def persistent_load(self, index: int) -> Expr:
            return nodes[roots[index]]

    return Rebuilding(stream, buffers=large).load()


@functools.cache
def code_digest() -> str:
    """A hash of the source that a result depends on. Another release's arithmetic must not enter a proof."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for folder in _COMPUTING_CODE:
        for file in sorted((root / folder).rglob("*.py"), key=lambda file: file.parts):
            digest.update(file.read_text(encoding="utf-8").encode())
    return digest.hexdigest()


def _require_code(digest: str) -> None:
    if digest != code_digest():
        raise _other_code("this worker")


def _other_code(where: str) -> InputError:
    return InputError(
        f"the cluster at {where} does not run this release of cellreach",
        remedy="Install the same release on the scheduler and on every worker, and start them again.",
    )


@strict_floats()
def _call(call: bytes, parcel: Parcel, *blocks: bytes) -> bytes:
    function, piece = loads(call)
    return dumps(function(parcel.open(blocks), *piece))


def _arrives(future: Any, seconds: float) -> bool:
    """Whether there is nothing more to wait for, within this time: the call has ended, well or not."""
    try:
        if future is not None and not future.done():
            future.exception(timeout=seconds)
    except Exception as error:
        return not isinstance(error, TimeoutError)
    return True


def _running_ahead(futures: Iterable[Any], window: int) -> Generator[Any, None, None]:
    """The futures in order, with a few more already submitted. Dask drops a call whose future is let go."""
    ahead: deque[Any] = deque()
    for future in futures:
        ahead.append(future)
        if len(ahead) > window:
            yield ahead.popleft()
    while ahead:
        yield ahead.popleft()
