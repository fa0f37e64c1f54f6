"""Debian's Chromium, driven through the DevTools pipe."""

import base64
import json
import subprocess

FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update", "--remote-debugging-pipe"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
ON_PIPES = 'exec timeout 120 chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'


class Browser:
    def __init__(self, folder):
        words = ["sh", "-c", ON_PIPES, "sh", *FLAGS, f"--user-data-dir={folder}/chromium"]
        self._process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._session, self._unread, self._has_loaded = {}, b"", False

    def __enter__(self):
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Page.enable")
        return self

    def __exit__(self, *_):
        with self._process:
            self._process.terminate()

    def call(self, method, **params):
        request = {"id": 1, "method": method, "params": params} | self._session
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while "id" not in (answer := self._next()):
            pass
        assert "result" in answer, answer
        return answer["result"]

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression)["result"]["value"]

    def open(self, url):
        self._load("Page.navigate", url=url)

    def click(self, selector):
        self._load("Runtime.evaluate", expression=f"document.querySelector({selector!r}).click()")

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def _load(self, method, **params):
        self.value("document.readyState")
        self._has_loaded = False
        result = self.call(method, **params)
        assert "exceptionDetails" not in result, result
        while not self._has_loaded or self.value("location.href") == "about:blank":
            self._next()

    def _next(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read1()
            assert more, "Chromium has ended"
            self._unread += more
        text, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(text)
        self._has_loaded |= message.get("method") == "Page.loadEventFired"
        return message
