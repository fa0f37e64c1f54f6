"""Puts one question to each check that is switched on, and weighs the findings."""

import asyncio
from collections.abc import Coroutine, Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any

from appliance.filters.lookups import domains
from appliance.filters.lookups.blocklist import Blocklist
from appliance.filters.lookups.dmarc import check_dmarc
from appliance.filters.lookups.findings import Finding, Identity
from appliance.filters.lookups.inquiry import FILTER, SKIPPED, Question, Report
from appliance.filters.lookups.resolver import Resolver
from appliance.filters.lookups.reverse import check_reverse, reversed_labels
from appliance.model import Reason
from appliance.settings.lookups import Dns

MAX_LINK_DOMAINS = 20


class Checks:
    def __init__(self, settings: Dns) -> None:
        self._settings = settings
        self._resolver = resolver = Resolver(settings)
        self._address_lists, self._link_lists = (
            [Blocklist(entry, resolver, settings.retry_seconds, tests) for entry in entries]
            for entries, tests in (
                (settings.address_lists, ("2.0.0.127", "1.0.0.127")),
                (settings.link_lists, ("test", "invalid")),
            )
        )
        self._uses_spf = settings.spf or settings.dmarc
        # A library that is missing should say so now, and one that is not needed stay unloaded.
        if self._uses_spf:
            import_module("appliance.filters.lookups.spf")
        if settings.dkim or settings.dmarc:
            import_module("appliance.filters.lookups.dkim")
        if settings.link_lists or settings.dkim or settings.dmarc:
            domains.suffix_list()

    def start(self, question: Question, report: Report) -> Iterator[Coroutine[Any, Any, None]]:
        for reason in question.settled:
            report(reason)
        if question.client:
            checks = [self._client(each, question.client, report) for each in self._address_lists]
            if self._settings.reverse:
                checks.append(self._reverse(question.client, report))
            for check in checks:
                yield _without_waiting(check) if question.settled else check
        if question.links:
            yield self._links(question.links, report)
        if question.sender is not None or question.author or question.is_signed:
            yield self._authentication(question, report)

    async def _client(self, blocklist: Blocklist, client: str, report: Report) -> None:
        if answer := await blocklist.answer_for(reversed_labels(client), report):
            detail = f"the client {client} is on {blocklist.name} ({answer})"
            report(Reason(FILTER, "address_listed", blocklist.weight, detail))

    async def _links(self, links: tuple[str, ...], report: Report) -> None:
        names = domains.link_domains(links, MAX_LINK_DOMAINS + 1)
        if len(names) > MAX_LINK_DOMAINS:
            names.pop()
            report(SKIPPED)
        counted = set()

        async def ask(blocklist: Blocklist, name: str) -> None:
            if (answer := await blocklist.answer_for(name, report)) and blocklist not in counted:
                counted.add(blocklist)
                detail = f"the link domain {name} is on {blocklist.name} ({answer})"
                report(Reason(FILTER, "link_listed", blocklist.weight, detail))

        await asyncio.gather(*(ask(each, name) for name in names for each in self._link_lists))

    async def _reverse(self, client: str, report: Report) -> None:
        self._weigh(await check_reverse(self._resolver, client), report)

    async def _authentication(self, question: Question, report: Report) -> None:
        by_spf, by_dkim = await asyncio.gather(
            self._spf(question, report), self._dkim(question, report)
        )
        if author := domains.mailbox_domain(question.author):
            self._weigh(await check_dmarc(self._resolver, author, by_spf, by_dkim), report)

    async def _spf(self, question: Question, report: Report) -> list[Identity]:
        if not (self._uses_spf and question.client and question.sender is not None):
            return [Identity(None, "unknown")]
        from appliance.filters.lookups.spf import check_spf

        identity, finding = await check_spf(
            self._resolver, question.client, question.sender, question.helo
        )
        self._weigh(finding, report)
        return [identity]

    async def _dkim(self, question: Question, report: Report) -> list[Identity]:
        if not question.is_signed:
            return []
        from appliance.filters.lookups.dkim import check_dkim

        author = domains.mailbox_domain(question.author)
        identities, finding = await check_dkim(self._resolver, question.raw, author)
        self._weigh(finding, report)
        return identities

    def _weigh(self, finding: Finding | None, report: Report) -> None:
        if finding:
            weight = self._settings.weights.get(finding.code, 0.0)
            report(Reason(FILTER, finding.code, weight, finding.detail))


async def _without_waiting(check: Coroutine[Any, Any, None]) -> None:
    """Gets as far as the cache takes it: an answer may have come since."""
    with suppress(TimeoutError):
        async with asyncio.timeout(0):
            await check
