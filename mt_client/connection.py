"""HTTP to the base station, with retries and errors that carry the server's own words."""

import email.utils
import math
import os
import random
import ssl
import time
from functools import cache
from typing import Any
from urllib.parse import quote

import httpx

from common.errors import GmmFeedbackError, InvalidInputError

DEFAULT_URL = "http://127.0.0.1:8000"
# In seconds. The pause between attempts doubles from the first to the longest.
_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0
_IDLE_SECONDS = 70  # The base station closes an idle connection after 75.
_BUSY = 429
_GATEWAY_TROUBLE = (502, 503, 504)  # A proxy's answers while the base station is away.


class RefusedError(GmmFeedbackError):
    """The base station answered with an error.

    Args:
        status: the HTTP status, also kept as an attribute.
        detail: the base station's words on the cause and the remedy, also kept as an attribute.
    """

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.detail} (HTTP {self.status})"


class UnreachableError(GmmFeedbackError):
    """The base station gave no answer, however often it was tried."""


def segment(name: str) -> str:
    """Quote a name as one segment of a path, even if it is empty or made of dots."""
    return quote(name, safe="").replace(".", "%2E") or "%20"


def _refusal(response: httpx.Response, url: str) -> RefusedError:
    if response.status_code < 400:
        target = response.headers.get("location", "another address")
        detail = f"{url} redirects to {target}, so nothing was done; use the base station's own URL"
        return RefusedError(response.status_code, detail)
    try:
        return RefusedError(response.status_code, str(response.json()["detail"]))
    except (ValueError, KeyError, TypeError):
        detail = f"{url} did not answer like a base station; check the URL"
        return RefusedError(response.status_code, detail)


def _retry_after(response: httpx.Response) -> float:
    """Return the seconds that an answer asks us to wait, as a number or as a date; or else 0."""
    text = response.headers.get("retry-after", "")
    if text.isascii() and text.isdigit():
        return float(text)
    date = email.utils.parsedate_tz(text)
    try:
        return max(email.utils.mktime_tz(date) - time.time(), 0) if date else 0
    except (ValueError, OverflowError):  # A year beyond the calendar's.
        return math.inf


def _certificate_remedy(cause: str) -> str:
    if any(words in cause for words in ("key usage", "key identifier", "not marked critical")):
        return (
            "from 3.13 on Python checks certificates strictly, so make the authority's again with "
            "keyUsage=critical,keyCertSign, basicConstraints=critical,CA:TRUE and key identifiers"
        )
    if "mismatch" in cause or "expired" in cause:
        return "use the name that it was made for, or make a new one"
    return "name its authority's PEM file in GMMFB_CA_FILE"


@cache
def _trust(ca_file: str | None) -> ssl.SSLContext:
    # Building a context takes tens of milliseconds, too long to repeat for every terminal.
    return ssl.create_default_context(cafile=ca_file)


def _head_bytes(first_line: int, headers: httpx.Headers) -> int:
    """Count a message's bytes before its body, given its first line's without the line end."""
    fields = sum(len(name) + len(": ") + len(value) + len("\r\n") for name, value in headers.raw)
    return first_line + fields + len("\r\n\r\n")


def _checked_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host:
            return parsed
    except httpx.InvalidURL:
        pass
    raise InvalidInputError(f"{url!r} is not a base station's URL; write it like {DEFAULT_URL}")


class Connection:
    """A pool of connections to one base station. Proxy variables are ignored.

    Attributes:
        bytes_sent, bytes_received: HTTP bytes so far, with headers and without TCP or TLS.
    """

    def __init__(self, url: str, retry_seconds: float, ca_file: str | None = None) -> None:
        self.url = url
        self.retry_seconds = retry_seconds
        self.bytes_sent = self.bytes_received = 0
        self._trust = _trust(ca_file or os.environ.get("GMMFB_CA_FILE") or None)
        self._http = httpx.Client(
            base_url=_checked_url(url),
            timeout=httpx.Timeout(30, connect=5),
            limits=httpx.Limits(
                max_connections=100, max_keepalive_connections=20, keepalive_expiry=_IDLE_SECONDS
            ),
            verify=self._trust,
            trust_env=False,
        )
        self._http.headers.clear()  # They would outweigh a report several times over.

    def _send(
        self, method: str, path: str, headers: dict[str, str], **options: Any
    ) -> httpx.Response:
        """Make one attempt, and count its bytes."""
        response = self._http.request(method, path, headers=headers, **options)
        request = response.request
        request_line = len(request.method) + len(request.url.raw_path) + len("  HTTP/1.1")
        body = int(request.headers.get("content-length", 0))
        self.bytes_sent += _head_bytes(request_line, request.headers) + body
        status_line = len("HTTP/1.1 200 ") + len(response.reason_phrase)
        self.bytes_received += _head_bytes(status_line, response.headers) + len(response.content)
        return response

    def request(
        self,
        method: str,
        path: str,
        secret: str | None,
        *,
        repeatable: bool = True,
        retry_seconds: float | None = None,
        headers: dict[str, str] | None = None,
        **options: Any,
    ) -> httpx.Response:
        """Send, and try again with growing, jittered pauses for up to `retry_seconds`.

        A request that is not `repeatable` is only sent again if it cannot have arrived, or was
        turned away as busy. No pause is shorter than an answer's `Retry-After`.
        """
        headers = (headers or {}) | ({"Authorization": f"Bearer {secret}"} if secret else {})
        patience = self.retry_seconds if retry_seconds is None else retry_seconds
        deadline = time.monotonic() + patience
        pause = _FIRST_PAUSE
        while True:
            asked = 0.0
            try:
                response = self._send(method, path, headers, **options)
            except httpx.TransportError as error:
                cause = str(error) or type(error).__name__
                unsent = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
                if "CERTIFICATE_VERIFY_FAILED" in cause:
                    raise UnreachableError(
                        f"the certificate of {self.url} is not trusted ({cause}); "
                        + _certificate_remedy(cause.lower())
                    ) from error
            else:
                if response.is_success or response.status_code == 304:
                    return response
                asked = _retry_after(response)
                can_wait = asked > 0 and time.monotonic() + asked + pause <= deadline
                unsent = response.status_code == _BUSY and can_wait
                if not (unsent or response.status_code in _GATEWAY_TROUBLE):
                    raise _refusal(response, self.url)
                cause = f"HTTP {response.status_code}"
            if not (repeatable or unsent) or time.monotonic() + asked + pause > deadline:
                raise UnreachableError(
                    f"no answer from {self.url} ({cause}); check the URL, and that `gmmfb serve` "
                    "is running there"
                )
            time.sleep(asked + random.uniform(pause / 2, pause))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def close(self) -> None:
        """Close all connections."""
        self._http.close()
