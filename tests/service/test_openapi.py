import os

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from tests.service.running import PATIENCE

EXAMPLES = int(os.environ.get("CELLREACH_FUZZ_EXAMPLES", 12))
# Generated names and points seldom fit a run, so some requests take these, and get past the first check.
FITTING = {
    "at": ["x=0.5,y=0.5", "temperature=20", "temperature=20,heater=1,age=1"],
    "polygon": ["POLYGON ((0 0, 20 0, 0 20, 0 0))"],
    "points": [[[0.5, 0.5]], [[20.0]], [[20.0, 1e300, 0.5]]],
    "problem": ["mountain-car", "vertical-cas"],
}


def test_schemathesis_finds_no_5xx_and_no_reply_outside_the_schema(service, halving, thermostat):
    schemathesis = pytest.importorskip("schemathesis", reason="this test needs schemathesis")
    checks = schemathesis.checks
    checks.load_all_checks()
    wanted = [
        checks.not_a_server_error,
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_schema_conformance,
    ]
    schema = schemathesis.openapi.from_url(f"{service.url}/openapi.json")
    answered = set()

    def fuzz(operation):
        modes = schemathesis.GenerationMode
        # A finished run is not deleted here, since the other tests share it.
        ids = [] if operation.method.upper() == "DELETE" else [halving, thermostat]

        @settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck), phases=[Phase.generate])
        @given(st.one_of([operation.as_strategy(generation_mode=mode) for mode in modes]), st.randoms())
        def probe(case, random):
            if ids and case.path_parameters and random.random() < 0.9:
                case.path_parameters["id"] = random.choice(ids)
            for part in (case.query, case.body):
                for name in sorted(FITTING.keys() & part.keys()) if isinstance(part, dict) else ():
                    part[name] = random.choice([*FITTING[name], part[name]])
            response = case.call(timeout=PATIENCE)
            case.validate_response(response, checks=wanted)
            if response.status_code == 202 and "id" in response.json():
                service.client.delete(response.json()["id"])
            answered.add(response.status_code // 100)

        probe()

    for found in schema.get_all_operations():
        fuzz(found.ok())
    assert answered == {2, 4}
