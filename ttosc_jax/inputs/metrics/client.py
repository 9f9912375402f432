"""Range queries to the HTTP API of Prometheus."""

import http.client
import json
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.support.errors import InputError

# No setting names the token or its file, so that no config can store it.
TOKEN, TOKEN_FILE = "PROMETHEUS_TOKEN", "PROMETHEUS_TOKEN_FILE"
# A server refuses more than 11,000 points of a series.
PAGE_POINTS, MOST_BYTES, MOST_ENTRIES = 10_000, 2**29, 2**27
PASSING = (408, 429, 500, 502, 503, 504)
FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.5, 30

Labels = tuple[tuple[str, str], ...]


class _TooLarge(InputError):
    pass


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """They would take the token along."""

    def redirect_request(self, *_: Any) -> None:  # type: ignore[override]
        return None


class Client:
    def __init__(self, url: str, tries: int = 4, timeout_s: float = 130) -> None:
        self.url, self._tries, self._timeout_s, self._token = url, tries, timeout_s, _token()
        self._address = url.rstrip("/").removesuffix("/api/v1") + "/api/v1/query_range"

    def series(self, query: str, start_s: float, step_s: float, points: int) -> dict[Labels, Any]:
        """[points] values of each, with NaN where it has none."""
        found, first, size = dict[Labels, Any](), 0, PAGE_POINTS
        while first < points:
            last = min(first + size, points) - 1
            span = {"start": start_s + first * step_s, "end": start_s + last * step_s}
            asked = {name: f"{x:.3f}" for name, x in (span | {"step": step_s}).items()}
            try:
                page = self._result(asked | {"query": query})
            except _TooLarge:
                if last - first < 10:
                    raise
                size = (last - first) // 4
                continue
            for labels, values in page:
                if labels not in found and len(found) * points > MOST_ENTRIES:
                    raise InputError(
                        f"The query gives over {len(found):,} series of {points:,} slots. Select "
                        "fewer, or lower --since."
                    )
                own = found.setdefault(labels, np.full(points, np.nan))
                at = np.round((values[:, 0] - start_s) / step_s).clip(-1, points).astype(int)
                kept = (at >= first) & (at <= last) & np.isfinite(values[:, 1])
                own[at[kept]] = values[kept, 1]
            first = last + 1
        return found

    def _result(self, asked: dict[str, str]) -> list[tuple[Labels, np.ndarray]]:
        reply = self._reply(urllib.parse.urlencode(asked))
        try:
            for note in reply.get("warnings") or ():
                warnings.warn(f"{self.url} warns: {self._quoted(note)}", stacklevel=1)
            if any("values" not in each for each in reply["data"]["result"]):
                raise InputError("The query gives histograms. Ask for their histogram_count().")
            return [
                (tuple(sorted(x["metric"].items())), np.array(x["values"], float).reshape(-1, 2))
                for x in reply["data"]["result"]
            ]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(f"{self.url} does not answer as Prometheus does.") from None

    def _reply(self, form: str) -> Any:
        headers = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        where = (
            (f"{self._address}?{form}", None)
            if len(form) < 4000
            else (self._address, form.encode())
        )
        # A web proxy would read the token of a plain request, and has another loopback.
        local = re.match(r"https?://(localhost|127\.|\[::1\])", self.url)
        direct = local or (self._token and self.url.startswith("http:"))
        proxies = urllib.request.ProxyHandler({} if direct else None)
        opener, pause_s = urllib.request.build_opener(_NoRedirects, proxies), 0.0
        for attempt in range(self._tries):
            time.sleep(pause_s)
            pause_s = FIRST_PAUSE_S * 2**attempt
            try:
                try:
                    answer = opener.open(
                        urllib.request.Request(where[0], where[1], headers), None, self._timeout_s
                    )
                except urllib.error.HTTPError as error:
                    answer = error
                with answer:
                    body = answer.read(MOST_BYTES + 1)
                    if answer.length and len(body) <= MOST_BYTES:
                        raise http.client.IncompleteRead(b"", answer.length)
            except (OSError, ValueError, http.client.HTTPException) as error:
                fault = self._quoted(getattr(error, "reason", error))
                continue
            reply = _parsed(body)
            if answer.status == 200 and reply.get("status") != "error" and len(body) <= MOST_BYTES:
                return reply
            fault = f"{answer.status}, {self._quoted(reply.get('error') or answer.reason)}"
            if len(body) > MOST_BYTES or "too many samples" in fault or "resolution" in fault:
                raise _TooLarge(f"The query is too large for {self.url}: {fault}.")
            if answer.status in (401, 403):
                fault += f". Give a token in {TOKEN}, or its file in {TOKEN_FILE}"
            if answer.status not in PASSING:
                raise InputError(f"{self.url} refuses the query: {fault}.")
            if (asked_s := answer.headers.get("Retry-After", "")).isdecimal():
                pause_s = min(int(asked_s), LONGEST_PAUSE_S)
        raise InputError(f"No answer from {self.url} in {self._tries} attempt(s): {fault}.")

    def _quoted(self, text: Any) -> str:
        """A server may repeat what it was sent."""
        text = str(text).replace(self._token, "***") if self._token else str(text)
        return "".join(x if x.isprintable() else " " for x in text[:300]).rstrip(". ")


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        reply = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return reply if isinstance(reply, dict) else {}


def _token() -> str:
    token = os.getenv(TOKEN, "")
    if not token and (path := os.getenv(TOKEN_FILE)):
        try:
            token = Path(path).read_text("utf-8-sig", "replace")
        except OSError as error:
            raise InputError(f"Cannot read the file in {TOKEN_FILE}: {error.strerror}.") from None
    if not ((token := token.strip()).isascii() and token.isprintable()):
        raise InputError("The token for Prometheus must be one line of ASCII.")
    return token
