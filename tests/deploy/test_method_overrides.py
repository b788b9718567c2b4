"""Behind each real proxy, the application sees no method override that the check has not judged."""

import itertools

import pytest

NAMES = ["X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override"]
TRACES = "/projects/acme/traces"


def overrides_seen(reply):
    return [value for _, value in reply.json.get("headers", ()) if value == "DELETE"]


@pytest.mark.parametrize("name", NAMES)
def test_a_request_must_pass_as_both_methods(proxy, holder, name):
    reader, writer = holder(), holder(scopes=["traces:write"])

    assert proxy.ask(TRACES, reader | {name: "POST"}).outcome == (403, "SCOPE_DENIED")
    assert proxy.ask(TRACES, writer | {name: "post"}).upstream_headers[name.lower()] == "post"
    for values in (["DELETE"], ["GET", "DELETE"], ["DELETE", "GET"]):
        lines = [*writer.items(), *((name, value) for value in values)]
        assert proxy.ask(TRACES, lines, "POST", b"{}").outcome == (403, "ROUTE_DENIED")


@pytest.mark.parametrize("name", NAMES)
def test_an_override_that_the_check_does_not_get_does_not_reach_the_application(proxy, holder, name):
    writer, words = holder(scopes=["traces:write"]), name.split("-")
    spellings = {
        words[0] + "".join(map(str.__add__, marks, words[1:]))
        for marks in itertools.product("-_.", repeat=len(words) - 1)
    }

    aliased = proxy.ask(TRACES, writer | dict.fromkeys(spellings - {name}, "DELETE"), "POST", b"{}")
    assert (aliased.outcome, overrides_seen(aliased)) == ((200, "app"), [])
    assert overrides_seen(proxy.ask(TRACES, writer | {name: "DELETE", "Connection": name}, "POST", b"{}")) == []
