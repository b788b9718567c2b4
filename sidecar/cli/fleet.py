"""sidecar status, events and processes …"""

from typing import Annotated

import typer

from sidecar.cli.client import call, every, segment
from sidecar.cli.key_options import moment
from sidecar.cli.output import AsJson, Yes, command_group, confirm, print_json, print_records, say

processes = command_group("Work with the processes that `status` lists.")


def events(
    tenant: Annotated[str | None, typer.Option(help="Only this tenant's.")] = None,
    key: Annotated[str | None, typer.Option(metavar="KEY_ID", help="Only this key's.")] = None,
    event: Annotated[str | None, typer.Option(help="Only this kind, like api_key_revoked.")] = None,
    since: Annotated[str | None, typer.Option(metavar="WHEN", help="Like 24h or 2030-01-31.")] = None,
    limit: Annotated[int, typer.Option(min=1, metavar="N", help="At most this many.")] = 100,
    as_json: AsJson = False,
) -> None:
    """Show the audit log, newest first."""
    since = since and moment(since, "--since", -1)
    found = list(every("/v1/events", limit, tenantId=tenant, keyId=key, event=event, since=since))
    if as_json:
        return print_json(found)
    rows = [entry | {"actor": entry["actor"] and (entry["actor"]["id"] or entry["actor"]["type"])} for entry in found]
    columns = {
        "TIME": "at",
        "EVENT": "event",
        "TENANT": "tenantId",
        "KEY": "keyId",
        "BY": "actor",
        "DETAILS": "details",
    }
    return print_records(rows, columns, "No events.")


def status(as_json: AsJson = False) -> None:
    """Show the live processes and their lag, and count keys by hash version."""
    fleet = call("GET", "/v1/status")
    if as_json:
        return print_json(fleet)
    print(f"Store: {fleet['store']}, at revision {fleet['revision']}\n")
    columns = {
        "PROCESS": "id",
        "HOST": "host",
        "PID": "pid",
        "VERSION": "version",
        "STARTED": "startedAt",
        "LAG": "lag",
    }
    print_records(fleet["processes"], columns, "No live processes.")
    print()
    columns = {"HASH VERSION": "hashVersion", "SCHEME": "scheme", "KEYS": "keys"}
    return print_records(fleet["hashVersions"], columns, "No keys.")


@processes.command()
def dismiss(
    process_id: Annotated[str, typer.Argument(metavar="PROCESS")], yes: Yes = False, as_json: AsJson = False
) -> None:
    """Say that a process is dead, so that changes no longer wait for it."""
    confirm(f"Dismiss {process_id}? If it is only cut off, it may accept keys whose revoke is confirmed.", yes)
    answer = call("DELETE", f"/v1/processes/{segment(process_id)}")
    if as_json:
        print_json(answer)
    say(f"Dismissed {process_id}.")
