"""Schemathesis against a live service, with good credentials so that it reaches the handlers."""

import os

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from bitmeter.remote.credentials import sign_request
from bitmeter.service.access.tokens import Role
from bitmeter.service.routes import ROUTES, Caller
from ledger.util.clock import system_clock

EXAMPLES = 200 if os.environ.get("BITMETER_LONG") == "1" else 6
CHECKS = [not_a_server_error, content_type_conformance, response_schema_conformance]


def name_a_real_metric(part):
    """No drawn name is in the policy, and an unlisted metric would stop short of the estimators."""
    if isinstance(part, dict) and isinstance(part.get("metrics"), list):
        part["metrics"][:1] = ["age"]
    for inner in (
        part.values() if isinstance(part, dict) else part if isinstance(part, list) else ()
    ):
        name_a_real_metric(inner)


@pytest.fixture(scope="module")
def schema(shared_service):
    return schemathesis.openapi.from_url(f"{shared_service.url}/openapi.json")


def test_the_description_is_valid_openapi(schema):
    schema.validate()


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES, ids=lambda route: f"{route.method} {route.path}")
def test_schemathesis_finds_no_server_error(shared_service, schema, route):
    operation = schema[route.path.replace(":path", "")][route.method]
    token = isinstance(route.access, Role) and shared_service.token(route.access)
    device = route.access in (Caller.DEVICE, Caller.KEY_HOLDER) and shared_service.device("fuzzed")
    statuses = set()

    def with_credentials(request):
        if token:
            request.headers["Authorization"] = f"Bearer {token}"
        elif device:
            own, body = device._device(), request.body or b""
            signer = own.secret, own.trust.origin, own.client, system_clock()
            body = body.encode() if isinstance(body, str) else body
            request.headers["Authorization"] = sign_request(*signer, "POST", route.path, body)
        return request

    cases = operation.as_strategy()
    if route.body not in (None, bytes):
        cases |= operation.as_strategy(generation_mode=GenerationMode.NEGATIVE)

    @settings(
        max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    @given(case=cases)
    def send(case):
        name_a_real_metric(case.body)
        for auth in (None, with_credentials):
            response = case.call(auth=auth, allow_redirects=False)
            statuses.add(response.status_code)
            case.validate_response(response, checks=CHECKS)

    send()
    assert statuses - {401}
