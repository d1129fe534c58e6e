import asyncio
import socket

import httpx
import pytest

from reach.errors import InputError
from reach.service import Limits, serve
from reach.service.app import create_app
from reach.service.state import Service
from tests.service.running import refused


@pytest.fixture
def ask(tmp_path):
    """Calls the application in this process, as if it listened on another address. No socket is opened."""
    service = Service(tmp_path, {}, Limits(max_upload=1000))
    app = create_app(service, loopback=False, token="sesame")

    async def call(method, path, token="sesame", **request):
        headers = {"authorization": f"Bearer {token}"} if token else {}
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), headers=headers) as client:
            return await client.request(method, f"http://service.test{path}", **request)

    yield lambda *args, **request: asyncio.run(call(*args, **request))
    service.close()


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "service.test", "localhost.service.test"])
def test_only_loopback_goes_without_a_token(host, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    for token, words in ((None, "not a loopback address"), ("", "the token is empty")):
        with pytest.raises(InputError, match=words):
            serve(host=host, token=token, data=tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_a_taken_port_is_bad_input(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="cannot listen"):
        serve(port=taken.getsockname()[1], data=tmp_path)


def test_every_route_with_data_needs_the_token(ask):
    paths = ask("GET", "/openapi.json", token=None).json()["paths"]
    assert ask("GET", "/health", token=None).status_code == ask("GET", "/", token=None).status_code == 200
    for path in paths.keys() - {"/health"}:
        for method in paths[path]:
            for token in (None, "sesam"):
                refused(ask(method, path.replace("{id}", "0"), token=token), 401, "Authorization")
    assert ask("GET", "/runs").json() == []
    assert ask("GET", "/static/..%2Fapp.py", token=None).status_code == 404


def test_a_large_body_is_413_however_it_comes(ask):
    async def pieces():
        yield b'--b\r\nContent-Disposition: form-data; name="problem"; filename="a"\r\n\r\n'
        for _ in range(11):
            yield b" " * 100

    assert "1000 bytes" in refused(ask("POST", "/runs", content=b" " * 1001), 413, "body")
    refused(ask("POST", "/runs", content=b"{}".ljust(1000)), 422, "problem")
    form = {"content-type": "multipart/form-data; boundary=b"}
    for path, headers in (("/runs", {}), ("/runs", form), ("/runs/upload", {})):
        refused(ask("POST", path, content=pieces(), headers=headers), 413, "body")


@pytest.mark.parametrize(
    "host", ["other.test", "127.0.0.1.other.test", "localhost@other.test", "0.0.0.0", ""]
)
def test_another_host_is_refused_on_loopback(service, host):
    refused(service.http.get("/runs", headers={"host": host}), 403, "Host")


@pytest.mark.parametrize("origin", ["http://other.test", "null", "http://127.0.0.1:1"])
def test_another_origin_is_refused_on_loopback(service, origin):
    reply = service.http.post("/runs", json={"problem": "mountain-car"}, headers={"origin": origin})
    refused(reply, 403, "Origin")
    refused(service.http.get("/runs", headers={"sec-fetch-site": "cross-site"}), 403, "Origin")


@pytest.mark.parametrize("host", ["localhost", "LocalHost:9000", "127.0.0.1:80", "[::1]:8000"])
def test_loopback_names_pass_on_any_port(service, host):
    reply = service.http.get("/problems", headers={"host": host, "origin": f"http://{host}"})
    assert reply.status_code == 200 and "default-src 'self'" in reply.headers["content-security-policy"]


def test_limits_must_be_positive():
    with pytest.raises(InputError, match="max-queue is 0"):
        Limits(max_queue=0)
