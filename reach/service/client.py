"""A typed client for the service. It needs neither the engine nor Numba."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import httpx
import msgpack
import numpy as np
from numpy.typing import ArrayLike

from reach.errors import InputError
from reach.io.files import PathName, atomic_write, read_bytes
from reach.networks import network_files
from reach.networks.agents.statistics import look_around
from reach.service.answers import (
    Cell,
    CellPage,
    Checking,
    PointSuccessors,
    Predecessors,
    ProblemInfo,
    Progress,
    RunInfo,
    Successors,
)

Point = Mapping[str, float | str]
Format = Literal["csv", "geojson", "msgpack", "npz", "graph", "tube"]

_MSGPACK = "application/msgpack"
_MAX_FILE_BYTES = 2**31
_POLL_SECONDS = 0.1


class ServiceError(InputError):
    """The service refused a request; or, with status 0, could not be reached."""

    def __init__(self, message: str, status: int = 0, field: str | None = None) -> None:
        super().__init__(message)
        self.args, self.status, self.field = (message, status, field), status, field


class Client(AbstractContextManager["Client"]):
    """Threads may share one. Close it, or use it in a `with` block."""

    def __init__(
        self, url: str = "http://127.0.0.1:8000", token: str | None = None, timeout: float = 300
    ) -> None:
        headers = {"accept": _MSGPACK} | ({"authorization": f"Bearer {token}"} if token else {})
        # A proxy from the environment cannot reach this machine's loopback, and must not see the token.
        direct = httpx.URL(url).host in ("127.0.0.1", "localhost", "::1")
        self._http = httpx.Client(base_url=url, headers=headers, timeout=timeout, trust_env=not direct)

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def problems(self) -> list[ProblemInfo]:
        return [ProblemInfo(**plain) for plain in self._call("GET", "/problems")]

    def start(
        self,
        problem: str | Path,
        *,
        networks: PathName | Sequence[PathName] = (),
        set: Mapping[str, float] | None = None,
        gap: float | None = None,
        time_limit: float | None = None,
        max_cells: int | None = None,
        method: str = "verify",
        min_width: float | None = None,
        activations: str | None = None,
        vecnormalize: PathName | Literal[False] | None = None,
        undecided: float | None = None,
    ) -> RunInfo:
        """Queue a run of a built-in problem (a str) or of a problem file (a Path).

        `networks` are local files, or folders of them, and are uploaded. A problem file needs them all.
        An agent's statistics go with it, from where the RL Zoo puts them or from `vecnormalize`.
        """
        fields = _given(
            gap=gap, time_limit=time_limit, max_cells=max_cells, method=method, min_width=min_width
        )
        fields["set"] = [f"{name}={value}" for name, value in (set or {}).items()]
        files = [("problem", _file(problem) if isinstance(problem, Path) else (None, problem.encode()))]
        for source in (
            [networks] if isinstance(networks, str) or not isinstance(networks, Sequence) else networks
        ):
            for path in network_files(source):
                files.append(("network", _file(path)))
                if vecnormalize is None and path.suffix == ".zip":
                    vecnormalize = look_around(path).statistics
        if vecnormalize is not None:
            files.append(("vecnormalize", _file(Path(vecnormalize)) if vecnormalize else (None, b"none")))
        fields |= _given(activations=activations, undecided=undecided)
        return RunInfo(**self._call("POST", "/runs", data=fields, files=files))

    def refine(
        self,
        id: str,
        *,
        cells: Sequence[int] = (),
        region: Mapping[str, tuple[float, float]] | None = None,
        gap: float | None = None,
        time_limit: float | None = None,
        max_cells: int | None = None,
        undecided: float | None = None,
    ) -> RunInfo:
        """Go on from a finished run as a new one."""
        body = _given(cells=cells, region=region, gap=gap, time_limit=time_limit, max_cells=max_cells)
        return RunInfo(**self._post(_path(id, "/refine"), body | _given(undecided=undecided)))

    def upload(self, path: PathName) -> RunInfo:
        """Send a saved run. It is done once the service has checked it."""
        return RunInfo(**self._call("POST", "/runs/upload", content=read_bytes(path, _MAX_FILE_BYTES)))

    def runs(self, offset: int = 0, limit: int = 100) -> list[RunInfo]:
        """Newest first."""
        return [RunInfo(**plain) for plain in self._get("/runs", offset=offset, limit=limit)]

    def run(self, id: str) -> RunInfo:
        return RunInfo(**self._get(_path(id)))

    def problem(self, id: str) -> ProblemInfo:
        return ProblemInfo(**self._get(_path(id, "/problem")))

    def wait(self, id: str, timeout: float | None = None) -> RunInfo:
        """The run, once it is done, failed or cancelled. Raises TimeoutError after `timeout` seconds."""
        started = time.monotonic()
        while (run := self.run(id)).status in ("queued", "running"):
            if timeout is not None and time.monotonic() - started > timeout:
                raise TimeoutError(f"run {id} is still {run.status} after {timeout:g} s")
            time.sleep(_POLL_SECONDS)
        return run

    def events(self, id: str) -> Iterator[Progress | RunInfo]:
        """Each round, and the run at each change of status, until it finishes or the service stops."""
        kind = ""
        with self._open("GET", _path(id, "/events")) as response:
            # Not iter_lines, which also breaks at Unicode's line separators: a problem's name may hold one.
            rest = b""
            for piece in response.iter_bytes():
                *lines, rest = (rest + piece).split(b"\n")
                for line in lines:
                    if line.startswith(b"event: "):
                        kind = line.removeprefix(b"event: ").decode()
                    elif line.startswith(b"data: "):
                        model = Progress if kind == "progress" else RunInfo
                        yield model.model_validate_json(line.removeprefix(b"data: "))

    def history(self, id: str) -> list[Progress]:
        """The run's progress over time, oldest first."""
        return [Progress(**plain) for plain in self._get(_path(id, "/history"))]

    def check(self, id: str) -> Checking:
        """Have the service check the run's result, and wait for that."""
        found = Checking(**self._call("POST", _path(id, "/check")))
        while found.status in ("queued", "running"):
            time.sleep(_POLL_SECONDS)
            found = Checking(**self._get(_path(id, "/check")))
        return found

    def cancel(self, id: str) -> RunInfo:
        """Stop a run. It has a `result` if it had reached a verdict."""
        return RunInfo(**self._call("POST", _path(id, "/cancel")))

    def delete(self, id: str) -> None:
        self._call("DELETE", _path(id))

    def successors(self, id: str, at: Point | None = None, cell: int | None = None) -> Successors:
        return Successors(**self._get(_path(id, "/successors"), at=_point_text(at), cell=cell))

    def predecessors(self, id: str, at: Point | None = None, cell: int | None = None) -> Predecessors:
        return Predecessors(**self._get(_path(id, "/predecessors"), at=_point_text(at), cell=cell))

    def successors_of_points(self, id: str, points: ArrayLike) -> PointSuccessors:
        """Each row holds the continuous variables, then all the discrete ones or none."""
        return PointSuccessors(**self._post(_path(id, "/successors"), {"points": points}))

    def overlap(
        self,
        id: str,
        polygon: str,
        mode: Mapping[str, int | str] | None = None,
        axes: tuple[str, str] | None = None,
        page: int = 10_000,
    ) -> Iterator[Cell]:
        """Every cell that the WKT polygon meets, or whose pipe it meets, fetched `page` at a time."""
        body = _given(polygon=polygon, mode=mode, axes=axes, limit=page)
        return _pages(lambda offset: self._post(_path(id, "/overlap"), body | {"offset": offset}))

    def reachable(self, id: str, step: int, page: int = 10_000) -> Iterator[Cell]:
        """Every cell of R_step, fetched `page` at a time."""
        return _pages(lambda offset: self._get(_path(id, "/reachable"), step=step, offset=offset, limit=page))

    def reachable_sizes(self, id: str, last: int = 1000) -> list[int]:
        return self._get(_path(id, "/reachable/sizes"), last=last)["sizes"]

    def export(
        self, id: str, format: Format, path: PathName, step: int | None = None, proved: bool = False
    ) -> None:
        """Write an export to a file. A failed transfer leaves an earlier file whole."""
        self._save(_path(id, "/export"), path, _given(format=format, step=step, proved=proved))

    def download(self, id: str, path: PathName) -> None:
        """Write the saved run to a file."""
        self._save(_path(id, "/download"), path, {})

    def report(self, id: str, path: PathName) -> None:
        """Write the run's HTML report to a file."""
        self._save(_path(id, "/report"), path, {})

    def _get(self, path: str, **query: Any) -> Any:
        return self._call("GET", path, params=_given(**query))

    def _post(self, path: str, body: Mapping[str, Any]) -> Any:
        content = msgpack.packb(body, default=_plain)
        return self._call("POST", path, content=content, headers={"content-type": _MSGPACK})

    def _call(self, method: str, path: str, **request: Any) -> Any:
        with self._open(method, path, **request) as response:
            if response.status_code == httpx.codes.NO_CONTENT:
                return None
            if response.headers.get("content-type") != _MSGPACK:
                raise ServiceError(f"{self._http.base_url} is not a cellreach service", response.status_code)
            return msgpack.unpackb(response.read())

    def _save(self, path: str, file: PathName, query: Mapping[str, Any]) -> None:
        with atomic_write(file) as stream, self._open("GET", path, params=query) as response:
            stream.writelines(response.iter_bytes())

    @contextmanager
    def _open(self, method: str, path: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, path, **request) as response:
                if not response.is_success:
                    raise _refusal(response)
                yield response
        except httpx.TransportError as error:
            message = f"the service at {self._http.base_url} does not answer ({error}). Is it running?"
            raise ServiceError(message) from error


def _refusal(response: httpx.Response) -> ServiceError:
    if response.headers.get("content-type") != _MSGPACK:
        return ServiceError(f"the service answered with status {response.status_code}", response.status_code)
    plain = msgpack.unpackb(response.read())
    return ServiceError(plain["error"], response.status_code, plain["field"])


def _pages(fetch: Callable[[int], Any]) -> Iterator[Cell]:
    offset: int | None = 0
    while offset is not None:
        page = CellPage(**fetch(offset))
        yield from page.cells
        offset = page.next


def _path(id: str, rest: str = "") -> str:
    return f"/runs/{quote(id, safe='')}{rest}"


def _given(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _point_text(point: Point | None) -> str | None:
    """A NumPy float32 would print as the shortest text for its own type, which is another float64."""
    if point is None:
        return None
    return ",".join(f"{name}={x if isinstance(x, str) else float(x)}" for name, x in point.items())


def _file(path: Path) -> tuple[str | None, bytes]:
    return path.name, read_bytes(path, _MAX_FILE_BYTES)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    array = np.asarray(value)
    if array.ndim == 2 and array.size:  # Rows as tuples, which the garbage collector soon stops visiting.
        return list(zip(*array.T.tolist(), strict=True))
    return array.tolist()
