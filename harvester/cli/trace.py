"""`harvester trace`."""

import sys
from typing import TYPE_CHECKING

import click

from harvester.cli.common import Named, chosen_output, folder_options
from harvester.errors import HarvesterError
from harvester.text import printable

if TYPE_CHECKING:
    from harvester.store.journal import Archived, Journal


@click.command()
@click.argument("transaction_id")
@folder_options
@click.option("--raw", is_flag=True, help="Print only the reply, byte for byte, to save it.")
def command(transaction_id: str, folder: Named | None, output: Named | None, raw: bool) -> None:
    """Show the query and the reply behind a row or a failure."""
    from harvester.lake.locate import require_archive
    from harvester.store.opening import reading

    root, wanted = (
        require_archive(chosen_output(folder, output), "trace"),
        printable(transaction_id),
    )
    with reading(root) as opened:
        replies = list(opened.journal.replies_to(wanted))
        if not replies:
            raise HarvesterError(
                f"{root}: no reply has the transaction id {wanted}: copy it from a row's "
                "_transaction_id, or name the output folder that the row is in"
            )
        for reply in replies:
            if not raw:
                _describe(opened.journal, reply)
            _print_body(reply.body, raw and not sys.stdout.isatty())


def _describe(journal: "Journal", reply: "Archived") -> None:
    from harvester.store.plain import moment

    answer = journal.answers([reply.answer])[0]
    query, template = answer.query, answer.query.template
    service = query.dataset.service
    facts = {
        "transaction": reply.transaction_id,
        "received": moment(reply.received_at).isoformat(timespec="seconds"),
        "dataset": query.dataset.name,
        "operation": f"{service.action} at {service.path}",
        "profile": template.profile,
        template.by or "ids": template.by and ", ".join(map(str, journal.asked_ids(answer))),
        "period": query.window,
        "filters": template.filters and template.filters_json,
        "page": reply.page,
        "outcome": f"{reply.code}: {reply.message}" if reply.code else "records",
    }
    for name, value in facts.items():
        if value:
            click.echo(f"{name:<12} {printable(str(value), 20_000)}")
    click.echo()


def _print_body(body: bytes | None, as_bytes: bool) -> None:
    from harvester.soap.reply import reply_text
    from harvester.text import printable_lines

    if body is None:
        click.echo("The reply is no longer archived: it was pruned.", err=as_bytes)
    elif as_bytes:
        click.echo(body, nl=False)
    else:
        click.echo(printable_lines(reply_text(body)))
