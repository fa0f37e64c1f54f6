from appliance._native.content import Content

class Envelope: ...

class Mail:
    content: Content
    sender: str | None
    recipients: tuple[str, ...]
    subject: str | None
    author: str | None
    anomalies: dict[str, str]
