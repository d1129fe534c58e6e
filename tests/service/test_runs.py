import json
from dataclasses import replace

import msgpack
import numpy as np
import pytest

import reach
import systems
from reach.runs.format import encode_run
from reach.service.answers import Progress, RunInfo
from reach.service.client import Client, ServiceError
from tests.service.running import ENDLESS, HALVING, NEVER_TIGHT, ROOT, refused, until

THERMOSTAT, NETWORK = ROOT / "examples/thermostat.toml", ROOT / "examples/thermostat.nnet"
# False: every x above 0.5 stays where it is.
STUCK = HALVING.replace('"x / 2"', '"x if x > 0.5 else x / 2"')


def test_a_run_gives_what_verify_gives(service, halving, saved):
    expected = reach.verify(reach.parse_problem(HALVING)).result.to_json()
    reply = service.http.get(f"/runs/{halving}").json()
    assert (reply["id"], reply["status"], reply["result"]["verdict"]) == (halving, "done", "proved")
    assert reply["result"] | {"seconds": 0} == json.loads(json.dumps(expected)) | {"seconds": 0}
    assert reach.check(saved(halving)).valid
    assert halving in [run.id for run in service.client.runs()]
    assert service.http.get(f"/runs/{halving}?witness=false").json()["result"]["witness"] is None


def test_a_built_in_problem_starts_by_name_with_its_settings(service):
    reply = service.http.post(
        "/runs", content='{"problem": "mountain-car", "set": {"w": 0.1}, "max_cells": 50}'
    )
    assert reply.status_code == 202 and reply.headers["location"] == f"/runs/{reply.json()['id']}"
    run = service.done(reply.json()["id"])
    assert (run.parameters, run.result.verdict, run.result.cells) == ({"w": 0.1}, "unknown", 50)


def test_every_built_in_problem_is_listed_and_says_if_it_needs_a_network(service):
    listed = {problem.key: problem for problem in service.client.problems()}
    assert sorted(listed) == systems.names()
    assert [key for key in listed if not listed[key].needs_network] == ["mountain-car", "vertical-cas"]
    car = listed["MountainCar-v0"]
    assert (car.parameters["limit"], car.within, car.networks) == (200, 200, [])


def test_a_gymnasium_problem_takes_an_agent_with_its_statistics(service):
    agent = ROOT / "examples/tutorial/MountainCar-v0.zip"
    run = service.done(service.client.start("MountainCar-v0", networks=agent, set={"limit": 5}).id)
    assert run.result.verdict == "refuted"
    assert service.client.problem(run.id).networks[0]["sha256"] == reach.read_network(agent).digest
    with pytest.raises(ServiceError, match="no network came"):
        service.client.start("MountainCar-v0")
    files = [("problem", (None, b"MountainCar-v0")), ("network", ("a.zip", agent.read_bytes()))]
    for more in ([], [("vecnormalize", (None, b"a.pkl"))], [("vecnormalize", ("a.pkl", b"\x80\x04N."))]):
        reply = service.http.post("/runs", files=files + more)
        assert reply.status_code == 422 and "vecnormalize" in reply.text


def test_the_self_loop_rule_is_a_method(service):
    run = service.done(service.start(HALVING, method="refine", min_width=0.01))
    expected = reach.refine(reach.parse_problem(HALVING), min_width=0.01)
    assert (run.result.cells, run.result.self_loops) == (expected.cells, expected.result.self_loops)
    assert service.client.successors(run.id, {"x": 0.9, "y": 0.9}).successors


def test_a_proof_method_can_be_named(service):
    safe = HALVING.replace('reach = "x + y < 0.1"', 'avoid = "x > 0.9"\n[initial]\nx = [0, 0.5]')
    runs = [service.done(service.start(safe, method=name)).result for name in ("backward", "cells")]
    expected = [reach.verify(reach.parse_problem(safe), method=name) for name in ("backward", "cells")]
    assert [(run.verdict, run.cells) for run in runs] == [("proved", run.cells) for run in expected]
    assert runs[0].cells != runs[1].cells


def test_events_follow_a_run_to_its_end(service):
    events = list(service.client.events(service.start(ENDLESS, max_cells=100_000)))
    rounds = [event for event in events if isinstance(event, Progress)]
    assert rounds and [event.cells for event in rounds] == sorted(event.cells for event in rounds)
    assert isinstance(events[-1], RunInfo) and events[-1].result.cells == 100_000
    late = service.http.get(f"/runs/{events[-1].id}/events")
    assert late.headers["content-type"].startswith("text/event-stream")
    assert [block.split("\n")[0] for block in late.text.split("\n\n")] == [
        "event: progress",
        "event: status",
        "",
    ]


def test_a_time_limit_ends_in_unknown(service):
    result = service.done(service.start(ENDLESS, time_limit=0.05)).result
    assert result.verdict == "unknown" and "time limit" in result.reason


def test_cancel_keeps_the_record_and_delete_keeps_nothing(service):
    running, waiting = service.start(ENDLESS), service.start(ENDLESS)
    service.under_way(running)
    assert "running" in refused(service.http.get(f"/runs/{running}/successors?cell=1"), 409, "id")
    assert service.client.cancel(waiting).status == "cancelled"
    refused(service.http.get(f"/runs/{waiting}/download"), 409, "id")
    (worker,), events = service.workers(), service.client.events(running)
    next(events)
    service.client.delete(running)
    assert list(events)[-1].status == "cancelled" and not worker.is_running()
    refused(service.http.get(f"/runs/{running}"), 404, "id")
    assert not (service.data / "runs" / running).exists()
    assert service.client.run(waiting).attempts == 0


def test_a_cancelled_run_keeps_its_proof_and_the_service_checks_it(service, saved):
    id = service.start(NEVER_TIGHT, method="cells", gap="0")
    until(lambda: (now := service.client.run(id).progress) and now.phase == "tightening")
    cancelled = service.client.cancel(id)
    assert (cancelled.status, cancelled.result.verdict) == ("cancelled", "proved")
    assert reach.check(saved(id)).valid and saved(id).steps == cancelled.result.steps
    assert service.http.get(f"/runs/{id}/check").json()["status"] == "unchecked"
    assert service.client.check(id).result.valid and service.client.run(id) == cancelled
    history = service.client.history(id)
    assert not history[0].decided and history[-1].decided and history[0].work < history[-1].work


def test_refining_makes_a_new_run_that_outlives_its_parent(service, saved):
    client, parent = service.client, service.done(service.start(HALVING))
    corner, far = ({"x": x, "y": x} for x in (0.99, 0.3))
    before = [client.successors(parent.id, point).cell for point in (corner, far)]
    by_cell = client.refine(parent.id, cells=[before[0].id])
    by_region = client.refine(parent.id, region={"x": (0.98, 1), "y": (0.98, 1)})
    by_gap = client.refine(parent.id, gap=0)
    client.delete(parent.id)
    for child in (by_cell, by_region):
        assert service.done(child.id).parent == parent.id
        assert client.successors(child.id, corner).cell.lower > before[0].lower
        assert client.successors(child.id, far).cell == before[1]
        assert reach.check(saved(child.id)).valid
    result = service.done(by_gap.id).result
    assert (result.steps, result.gap_met) == (5, True)  # 2 / 2**5 is the first sum below 0.1.


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"cells": [0]}, "cells"),
        ({"cells": [10**6]}, "cells"),
        ({"cells": [1.5]}, "cells.0"),
        ({"region": {"z": [0, 1]}}, "region"),
        ({"region": {"x": [1, 0]}}, "region.x"),
        ({"region": {"x": [2, 3]}}, "region"),
        ({"gap": -1}, "gap"),
        ({"region": {}, "max_cells": 1}, "max_cells"),
    ],
)
def test_a_bad_refinement_names_its_field(service, halving, body, field):
    refused(service.http.post(f"/runs/{halving}/refine", json=body), 422, field)


@pytest.mark.parametrize(
    ("body", "status", "field", "words"),
    [
        ('{"problem": "mountain-kar"}', 422, "problem", "Did you mean 'mountain-car'"),
        (json.dumps({"problem": str(THERMOSTAT)}), 422, "problem", "upload it"),
        ('{"problem": "mountain-car", "set": {"ww": 1}}', 422, "set", "ww"),
        ('{"problem": "mountain-car", "set": {"w": -1}}', 422, "set", "disturbance"),
        ('{"problem": "mountain-car", "set": {"w": "0.1"}}', 422, "set.w", "number"),
        ('{"problem": "mountain-car", "set": {"w": NaN}}', 422, "set.w", "finite"),
        ('{"problem": "mountain-car", "network": "a.nnet"}', 422, "network", "no such field"),
        ('{"problem": "mountain-car", "time-limit": 1}', 422, "time-limit", "Did you mean 'time_limit'"),
        ('{"problem": "mountain-car", "time_limit": 901}', 422, "time_limit", "at most 900"),
        ('{"problem": "mountain-car", "max_cells": 0}', 422, "max_cells", "greater than 0"),
        ("{}", 422, "problem", "required"),
        ("[]", 422, "body", "object"),
        ("{", 400, "body", "JSON"),
        ('{"problem": "\\ud800"}', 400, "body", "JSON"),
        pytest.param("[" * 100_000, 400, "body", "JSON", id="deep"),
    ],
)
def test_a_bad_request_names_its_field(service, body, status, field, words):
    assert words in refused(service.http.post("/runs", content=body), status, field)


def test_an_uploaded_problem_cannot_name_a_file_on_the_server(service):
    text = THERMOSTAT.read_text()
    there, absent = (text.replace('"thermostat.nnet"', json.dumps(f"{NETWORK}{end}")) for end in ("", "x"))
    message = refused(service.submit(there), 422, "problem")
    assert "no network came with the problem" in message
    assert refused(service.submit(absent), 422, "problem") == message
    refused(service.submit(text, network=str(NETWORK)), 422, "network")


def test_bad_uploads_name_their_field(service):
    problem = ("problem", ("p.toml", THERMOSTAT.read_bytes()))
    assert "given.toml: line 1" in refused(service.submit("x = = 1"), 422, "problem")
    refused(service.submit(HALVING, set="w"), 422, "set")
    refused(service.submit(HALVING, gap="wide"), 422, "gap")
    message = refused(
        service.http.post("/runs", files=[problem, ("network", ("../n.nnet", b"?"))]), 422, "network"
    )
    assert message.startswith("network: n.nnet")
    refused(service.http.post("/runs", files=[problem, problem]), 422, "problem")
    refused(
        service.http.post("/runs", content=b"?", headers={"content-type": "multipart/form-data"}), 400, "body"
    )
    with pytest.raises(ServiceError, match="outputs") as caught:
        service.client.start("mountain-car", networks=NETWORK)
    assert (caught.value.status, caught.value.field) == (422, "network")


def test_networks_take_the_order_in_which_the_problem_lists_them(service):
    text = THERMOSTAT.read_text().replace('"thermostat.nnet"', '["nets/b.nnet", "a.nnet"]\nselect = "heater"')
    for names, order in ((["a.nnet", "b.nnet"], ["b.nnet", "a.nnet"]), (["z.nnet", "y.nnet"],) * 2):
        files = [
            ("problem", ("p.toml", text)),
            *(("network", (name, NETWORK.read_bytes())) for name in names),
        ]
        id = service.http.post("/runs", files=files).json()["id"]
        assert [network["name"] for network in service.client.problem(id).networks] == order


def upload(service, run):
    return service.finished(service.http.post("/runs/upload", content=encode_run(run)).json()["id"])


def test_an_honest_upload_keeps_its_verdict(service, thermostat, saved, tmp_path):
    original = saved(thermostat)
    original.save(tmp_path / "a.run")
    run = service.done(service.client.upload(tmp_path / "a.run").id)
    assert (run.origin, run.result.verdict, run.result.cells) == ("upload", "proved", original.cells)
    assert reach.check(saved(run.id)).valid


def test_a_forged_proof_is_not_served(service, halving, saved):
    run = saved(halving)
    forged = replace(run, problem=reach.parse_problem(STUCK), result=replace(run.result, witness=None))
    failed = upload(service, forged)
    assert (failed.status, failed.result) == ("failed", None) and "the checker rejects it" in failed.error
    assert str(service.data) not in failed.error


def test_forged_labels_do_not_become_a_proof(service, halving, saved):
    run = saved(halving)
    result = replace(run.result, verdict="unknown", witness=None)
    forged = replace(run, problem=reach.parse_problem(STUCK), result=result)
    uploaded = upload(service, forged)
    assert (uploaded.result.verdict, uploaded.result.steps) == ("unknown", None)
    assert service.client.successors(uploaded.id, {"x": 0.9, "y": 0.9}).steps is None
    assert service.done(service.client.refine(uploaded.id).id).result.verdict == "refuted"


def test_forged_actions_do_not_reach_queries(service, thermostat, saved):
    run = saved(thermostat)
    uploaded = upload(service, replace(run, grid=replace(run.grid, actions=np.ones_like(run.grid.actions))))
    assert uploaded.result.verdict == "proved"
    assert service.client.successors(uploaded.id, {"temperature": 17}).actions[0]["setting"] == 1


def test_a_damaged_upload_is_refused_at_once(service, halving, saved):
    data = encode_run(saved(halving))
    assert "cut short" in refused(service.http.post("/runs/upload", content=data[:-9]), 422, "body")
    assert "not a saved run" in refused(service.http.post("/runs/upload", files={"run": b"PK"}), 422, "body")


def test_replies_are_msgpack_when_asked(service, halving):
    for path in (
        "/health",
        f"/runs/{halving}",
        f"/runs/{halving}/successors?at=x=1,y=1",
        "/runs/0",
        "/nowhere",
    ):
        packed = service.http.get(path, headers={"accept": "application/x-msgpack, */*"})
        assert packed.headers["content-type"] == "application/msgpack"
        assert msgpack.unpackb(packed.content) == service.http.get(path).json()
    second_best = {"accept": "application/msgpack;q=0.5, application/json"}
    assert service.http.get("/health", headers=second_best).json() == {"status": "ok"}


def test_the_client_says_when_the_address_is_not_the_service(service):
    with Client(f"{service.url}/elsewhere") as client, pytest.raises(ServiceError, match="/docs"):
        client.runs()
