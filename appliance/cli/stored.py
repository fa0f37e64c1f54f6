"""What `scan`, `train` and `evaluate` share: reading stored mail, and judging it."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import click

from appliance.cli.context import Context
from appliance.cli.terminal import counted, printable
from appliance.model import Message, Verdict
from appliance.paths.mail import parse_message
from appliance.paths.mailboxes import Mailboxes, Stored

log = logging.getLogger(__name__)


def read_mail(
    mailboxes: Mailboxes,
    label: str | None,
    sender: str | None = None,
    recipients: Sequence[str] = (),
) -> Iterator[tuple[Stored, Message]]:
    """Given a label and a terminal, it shows a progress bar."""
    with ExitStack() as stack:
        advance = None
        if label and sys.stderr.isatty() and (total := mailboxes.total_size()):
            bar = click.progressbar(length=total, label=label, file=sys.stderr)
            advance = stack.enter_context(bar).update
        for stored in mailboxes.read(advance):
            yield stored, parse_message(stored.raw, time.time(), sender, recipients)


@contextmanager
def judging(context: Context) -> Iterator[Callable[[Message], Verdict]]:
    from appliance.filters.lookups import Lookups
    from appliance.gateway.messages import MessageJudge

    settings = context.settings
    with (
        context.open_store() as store,
        closing(MessageJudge(settings, store)) as judge,
        closing(Lookups(settings)) as lookups,
    ):

        def verdict_on(message: Message) -> Verdict:
            if not lookups.enabled:
                return judge.judge(None, message)
            inquiry = lookups.begin(None, message)
            inquiry.wait(settings.dns.deadline_seconds)
            return judge.judge(None, message, looked_up=inquiry.reasons())

        yield verdict_on


def report_problems(*all_mailboxes: Mailboxes) -> bool:
    """Says whether anything failed."""
    for mailboxes in all_mailboxes:
        if skipped := mailboxes.not_mail:
            log.warning("skipped %s, such as %s", counted(len(skipped), "file"), skipped[0])
        if junk := mailboxes.junk:
            what = counted(len(junk), "folder or message", "folders or messages")
            log.warning("left out of the ham: %s filed as spam, such as %s", what, junk[0])
        for error in mailboxes.errors:
            click.echo(f"Error: {printable(error)}", err=True)
    return any(mailboxes.errors for mailboxes in all_mailboxes)
