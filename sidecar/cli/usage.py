"""sidecar usage"""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from sidecar.cli.client import download, every
from sidecar.cli.key_options import moment
from sidecar.cli.output import AsJson, print_json, print_records

_COLUMNS = {"START": "start", "TENANT": "tenantId", "KEY": "keyId", "METER": "meter", "AMOUNT": "amount"}


class By(StrEnum):
    hour = "hour"
    day = "day"
    month = "month"


def usage(
    tenant: Annotated[str | None, typer.Option(help="Only this tenant's.")] = None,
    key: Annotated[str | None, typer.Option(metavar="KEY_ID", help="Only this key's.")] = None,
    since: Annotated[str | None, typer.Option("--from", metavar="WHEN", help="Like 30d or 2030-01-01.")] = None,
    until: Annotated[str | None, typer.Option("--to", metavar="WHEN", help="Not included.")] = None,
    by: Annotated[By, typer.Option(help="A month is the tenant's billing month.")] = By.day,
    csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show what was spent and charged, by tenant, key and meter."""
    if csv and as_json:
        raise typer.BadParameter("give --csv or --json, not both")
    span = {"from": since and moment(since, "--from", -1), "to": until and moment(until, "--to", -1)}
    query = {"tenantId": tenant, "keyId": key, "by": by.value, **span}
    if csv:
        sys.stdout.buffer.writelines(download("/v1/usage", format="csv", **query))
    else:
        found = list(every("/v1/usage", None, **query))
        print_json(found) if as_json else print_records(found, _COLUMNS, "No usage.")
