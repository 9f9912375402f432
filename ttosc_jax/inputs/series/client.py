"""The HTTP API of Prometheus, and of the servers that speak it."""

import base64
import http.client
import json
import os
import re
import urllib.parse
import urllib.request
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import tenacity

from ttosc_jax.core.errors import InputError

# No setting names a secret or its file, so that no config can store it.
TOKEN, USER, PASSWORD, TENANT = (f"PROMETHEUS_{x}" for x in ("TOKEN", "USER", "PASSWORD", "TENANT"))
# A server refuses more than 11,000 points of a series.
PAGE_POINTS, PAGE_SAMPLES, FIRST_PAGE_S = 10_000, 2**20, 3600
MOST_BYTES, MOST_SAMPLES = 2**29, 2**26
PASSING = (408, 429, 500, 502, 503, 504)
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.5, 30
# Or VictoriaMetrics hides its last 30 s. Other servers ignore these.
LATEST = {"latency_offset": "0.001", "nocache": "1"}

# A series' labels, and rows of time and value.
Part = tuple[dict[str, str], np.ndarray]


def parts_of(reply: Any, source: str) -> list[Part]:
    """The series of a reply to a range query, live or saved."""
    try:
        results = reply["data"]["result"]
        if any("histograms" in x or "histogram" in x for x in results):
            raise InputError(f"{source} gives histograms. Ask for their histogram_count().")
        if any("value" in x for x in results):
            raise InputError(f"{source} has one moment of each series. Save a range query.")
        rows = (np.array(x["values"], float).reshape(len(x["values"]), 2) for x in results)
        labels = ({_text(key): _text(text) for key, text in x["metric"].items()} for x in results)
        return list(zip(labels, rows, strict=True))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{source} does not answer as Prometheus does.") from None


class _TooLarge(InputError):
    pass


class _Passing(Exception):
    """A fault that another attempt may not meet, and the seconds that the server asks for."""

    def __init__(self, fault: str, retry_after: str = "") -> None:
        super().__init__(fault)
        self.asked_s = min(int(retry_after), LONGEST_PAUSE_S) if retry_after.isdecimal() else 0


class _AnyStatus(urllib.request.HTTPErrorProcessor):
    """Gives every answer as it is. Following a redirect would take the secrets along."""

    def http_response(self, request: Any, response: Any) -> Any:
        return response

    https_response = http_response


class Client:
    def __init__(self, url: str, tries: int = 4, timeout_s: float = 130) -> None:
        self.url, self._tries, self._timeout_s = url, tries, timeout_s
        self._headers, self._secrets = _credentials()
        self._api = url.rstrip("/").removesuffix("/api/v1") + "/api/v1/"

    def values(self, query: str, start_s: float, step_s: float, points: int) -> list[Part]:
        """What the query gives at so many even moments."""
        found, first, size = list[Part](), 0, PAGE_POINTS
        while first < points:
            last = min(first + size, points) - 1
            span = {"start": start_s + first * step_s, "end": start_s + last * step_s}
            asked = {name: f"{x:.3f}" for name, x in (span | {"step": step_s}).items()}
            try:
                found += self._result("query_range", asked | {"query": query})
            except _TooLarge:
                if last - first < 10:
                    raise
                size = (last - first) // 4
                continue
            if _size(found) > MOST_SAMPLES:
                raise InputError(
                    f"The query gives over {MOST_SAMPLES:,} values. Select fewer series, or lower "
                    "--since."
                )
            first = last + 1
        return found

    def scraped(self, selector: str, start_s: float, end_s: float) -> list[Part]:
        """The samples as they were stored. None at all if the server cannot give every one."""
        found, length_s = list[Part](), float(FIRST_PAGE_S)
        while end_s > start_s:
            length_s = min(length_s, end_s - start_s)
            asked = {"query": f"{selector}[{int(length_s) + 1}s]", "time": f"{end_s:.3f}"}
            try:
                found += (page := self._result("query", asked))
            except InputError as error:
                if not isinstance(error, _TooLarge) or length_s < 60:
                    return []
                length_s /= 4
                continue
            if _size(found) > MOST_SAMPLES:
                return []
            end_s, length_s = end_s - length_s, length_s * min(4, PAGE_SAMPLES / (_size(page) + 1))
        return found if _size(found) else []

    def _result(self, path: str, asked: dict[str, str]) -> list[Part]:
        attempts = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_Passing),
            stop=tenacity.stop_after_attempt(self._tries),
            wait=_pause_s,
            reraise=True,
        )
        try:
            reply = attempts(self._reply, self._api + path, urllib.parse.urlencode(asked | LATEST))
        except _Passing as fault:
            raise InputError(
                f"No answer from {self.url} in {self._tries} attempt(s): {fault}."
            ) from None
        for note in notes if isinstance(notes := reply.get("warnings"), list) else ():
            warnings.warn(f"{self.url} warns: {self._quoted(note)}", stacklevel=1)
        return parts_of(reply, self.url)

    def _reply(self, address: str, form: str) -> Any:
        where = (f"{address}?{form}", None) if len(form) < 4000 else (address, form.encode())
        try:
            answer, body = self._fetched(urllib.request.Request(where[0], where[1], self._headers))
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise _Passing(self._quoted(getattr(error, "reason", error))) from None
        if (reply := _parsed(body)).get("isPartial"):
            raise _Passing("part of its storage did not answer (isPartial)")
        if answer.status == 200 and reply.get("status") != "error" and len(body) <= MOST_BYTES:
            return reply
        fault = f"{answer.status}, {self._quoted(reply.get('error') or answer.reason)}"
        if len(body) > MOST_BYTES or "too many samples" in fault or "resolution" in fault:
            raise _TooLarge(f"The query is too large for {self.url}: {fault}.")
        if answer.status in PASSING:
            raise _Passing(fault, answer.headers.get("Retry-After", ""))
        if answer.status in (401, 403):
            fault += f". Set {TOKEN}, or {USER} and {PASSWORD}; and any {TENANT}"
        raise InputError(f"{self.url} refuses the query: {fault}.")

    def _fetched(self, request: urllib.request.Request) -> tuple[Any, bytes]:
        # A web proxy would read the secrets of a plain request, and has another loopback.
        local = re.match(r"https?://(localhost|127\.|\[::1\])", self.url)
        direct = local or (self._secrets and self.url.startswith("http:"))
        proxies = urllib.request.ProxyHandler({} if direct else None)
        opener = urllib.request.build_opener(_AnyStatus, proxies)
        with opener.open(request, None, self._timeout_s) as answer:
            body = answer.read(MOST_BYTES + 1)
            if answer.length and len(body) <= MOST_BYTES:
                raise http.client.IncompleteRead(b"", answer.length)
        return answer, body

    def _quoted(self, text: Any) -> str:
        """A server may repeat what it was sent."""
        text = str(text)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return "".join(x if x.isprintable() else " " for x in text[:300]).rstrip(". ")


def _pause_s(state: Any) -> float:
    return state.outcome.exception().asked_s or tenacity.wait_exponential(FIRST_PAUSE_S)(state)


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return reply if isinstance(reply, dict) else {}


def _text(value: Any) -> str:
    """JSON can hold half a character."""
    return str(value).encode(errors="replace").decode()


def _size(parts: list[Part]) -> int:
    return sum(len(rows) for _, rows in parts)


def _credentials() -> tuple[dict[str, str], list[str]]:
    """The headers, and what no message may repeat."""
    token, user, password, tenant = map(_variable, (TOKEN, USER, PASSWORD, TENANT))
    if not (token + tenant).isascii():
        raise InputError(f"{TOKEN} and {TENANT} must be ASCII.")
    if (token and (user or password)) or (password and not user) or ":" in user:
        raise InputError(f"Set either {TOKEN}, or {USER} (without a colon) and {PASSWORD}.")
    basic = base64.b64encode(f"{user}:{password}".encode()).decode() * bool(user)
    proof = f"Bearer {token}" if token else basic and f"Basic {basic}"
    headers = {"Authorization": proof, "X-Scope-OrgID": tenant}
    return {k: x for k, x in headers.items() if x}, [x for x in (basic, token, password) if x]


def _variable(name: str) -> str:
    """Its value, or the content of the file that NAME_FILE names."""
    text = os.getenv(name, "")
    if not text and (path := os.getenv(f"{name}_FILE")):
        try:
            text = Path(path).read_text("utf-8-sig", "replace")
        except OSError as error:
            raise InputError(f"Cannot read the file in {name}_FILE: {error.strerror}.") from None
    if not (text := text.strip("\r\n") if name == PASSWORD else text.strip()).isprintable():
        raise InputError(f"{name} must be one line of text.")
    return text
