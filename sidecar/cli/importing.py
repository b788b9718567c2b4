"""sidecar import."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sidecar.cli.on_store import ConfigFile, run_on_store
from sidecar.cli.output import AsJson, Failure, print_json, report_change, say
from sidecar.cli.progress import progress_bar
from sidecar.core.times import format_time

if TYPE_CHECKING:
    from sidecar.maintenance.importing.report import Report

SchemeName = Literal["sha256", "raw", "sha512", "hmac-sha256", "bcrypt", "argon2"]


def _answer(report: "Report", dry_run: bool) -> dict[str, Any]:
    spread = report.propagation
    return {
        "dryRun": dry_run,
        "rows": report.rows,
        "imported": 0 if report.problem_count else report.schemes.total(),
        "alreadyPresent": report.present,
        "schemes": {} if report.problem_count else dict(sorted(report.schemes.items())),
        "statuses": {} if report.problem_count else dict(sorted(report.statuses.items())),
        "ignoredColumns": list(report.ignored),
        "notes": [] if report.problem_count else report.notes(),
        "errorCount": report.problem_count,
        "errors": [problem._asdict() for problem in report.problems],
        "propagation": spread and {"confirmed": spread.confirmed, "effectiveBy": format_time(spread.effective_by)},
    }


def _tell(report: "Report", answer: dict[str, Any]) -> None:
    if report.ignored:
        say(f"Ignored columns: {', '.join(report.ignored)}")
    if report.problem_count:
        for problem in report.problems:
            say(str(problem))
        unshown = report.problem_count - len(report.problems)
        raise Failure(
            f"nothing was imported. Problems: {report.problem_count:,}" + (f" ({unshown:,} not shown)" * bool(unshown))
        )
    for note in answer["notes"]:
        say(note)
    kinds = ", ".join(f"{count:,} {name}" for name, count in (answer["statuses"] | answer["schemes"]).items())
    done = f"{'Would import' if answer['dryRun'] else 'Imported'} {answer['imported']:,} of {report.rows:,} keys"
    done += f" ({kinds})" if kinds else ""
    done += f"; {report.present:,} left alone, as the store has or had them" if report.present else ""
    if report.propagation:
        report_change(done, answer, as_json=False)
    else:
        say(f"{done}. Nothing was written.")


def import_keys(
    file: Annotated[Path, typer.Argument(metavar="FILE", readable=False, help="CSV, TSV, JSON or JSON Lines.")],
    scheme: Annotated[
        SchemeName | None, typer.Option(help="How the keys are hashed, where the file does not say. Default: sha256.")
    ] = None,
    tenant: Annotated[str | None, typer.Option(help="The tenant of rows that name none.")] = None,
    mappings: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="COLUMN=FIELD", help="Read a column as a field; COLUMN=ignore leaves it out."),
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="For a file that is not Unicode, like cp1252.")] = None,
    date_order: Annotated[Literal["dmy", "mdy"] | None, typer.Option(help="How to read 01/02/2030.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check everything, and write nothing.")] = False,
    config: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Bring in existing keys: all of the file's, or none."""
    from sidecar.maintenance.importing.importer import import_file, open_export
    from sidecar.maintenance.importing.options import Options

    options = Options(scheme, tenant, tuple(mappings or ()), encoding, date_order)
    with open_export(file) as export, progress_bar() as progress:
        report = run_on_store(
            config,
            lambda store: import_file(store, export, options, dry_run, progress),
            "pretend" if dry_run else "create",
        )
    answer = _answer(report, dry_run)
    if as_json:
        print_json(answer)
    _tell(report, answer)
