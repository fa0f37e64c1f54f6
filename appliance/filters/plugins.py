"""Third parties' filters, each in a process of its own."""

from typing import Any, NamedTuple

from appliance.filters.modality import detect
from appliance.filters.worker import Job, Worker
from appliance.model import Message, Reason, Session
from appliance.settings.rules import Plugins

CHILD = "appliance.filters.plugin_child"


class Consultation(NamedTuple):
    name: str
    job: Job

    def reasons(self) -> list[Reason]:
        findings, failure = self.job.outcome()
        if failure:
            detail = f"the plug-in {self.name} did not judge the message: {failure}"
            return [Reason("plugins", "unjudged", 0.0, detail)]
        return [Reason(f"plugin:{self.name}", *finding) for finding in findings]


class PluginFilters:
    def __init__(self, settings: Plugins) -> None:
        self.bytes_wanted = settings.message_kb << 10
        timeout, pause = settings.timeout_seconds, settings.pause_seconds
        self._workers = {
            name: Worker(f"the plug-in {name}", CHILD, name, timeout, pause)
            for name in dict.fromkeys(settings.enabled)
        }

    def begin(self, session: Session | None, message: Message) -> list[Consultation]:
        request = self._request(session, message)
        return [
            Consultation(name, worker.submit(request)) for name, worker in self._workers.items()
        ]

    def close(self) -> None:
        for worker in self._workers.values():
            worker.close()

    def _request(self, session: Session | None, message: Message) -> dict[str, Any]:
        body = message.body
        return {
            "direction": session.direction if session else "incoming",
            "client": session.client if session else None,
            "sender": message.sender,
            "recipients": message.recipients,
            "author": message.author,
            "subject": message.subject,
            "fields": body.fields,
            "text": body.text,
            "links": body.links,
            "parts": [
                {
                    "filename": part.filename,
                    "declared_type": part.content_type,
                    "modality": detect(part.head)[0],
                    "size": part.size,
                }
                for part in body.parts
            ],
            "size": message.size,
            "raw": body.raw if message.size <= self.bytes_wanted else None,
        }
