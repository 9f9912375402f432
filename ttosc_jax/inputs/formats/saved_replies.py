"""Saved replies: of Prometheus or Loki, of a search engine, and of kubectl."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.formats.envelopes import fields_of
from ttosc_jax.inputs.rows import SeriesInfo, Table
from ttosc_jax.inputs.series.client import parts_of
from ttosc_jax.inputs.series.slots import Samples, series_table

DEEPEST = 20


def range_table(path: str, reply: dict[str, Any], facts: dict[str, Any]) -> Table | None:
    """The series of a range query to Prometheus or Loki."""
    if reply.get("status") == "error" or reply.get("isPartial"):
        why = str(reply.get("error", "it is partial"))[:200]
        raise InputError(f"{path} is the reply to a query that failed: {why!r}.")
    data = reply.get("data")
    if not isinstance(data, dict) or data.get("resultType") not in ("matrix", "vector"):
        return None
    samples = Samples.joined(parts_of(reply, path))
    if not len(samples.values):
        raise InputError(f"{path} is a reply without any series.")
    facts["format"] = "saved range query"
    names = [labels.get("__name__", "") for labels in samples.labels]
    return series_table(path, samples, facts, SeriesInfo("reply", names))


def records_of(path: str, reply: dict[str, Any]) -> list[Any] | None:
    """The rows of the other replies. None if it is none of them."""
    try:
        if str(reply.get("kind")).endswith("List"):
            return list(reply["items"])
        if isinstance(data := reply.get("data"), dict) and data.get("resultType") == "streams":
            return list(_lines(path, data["result"]))
        if "aggregations" in reply or isinstance(reply.get("hits"), dict):
            return _search(path, reply)
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is a saved reply, but damaged: {error!r}.") from None
    return None


def _lines(path: str, streams: list[Any]) -> Iterator[dict[str, Any]]:
    count = 0
    for stream in streams:
        for time_ns, line, *_ in stream["values"]:
            count += 1
            envelope, fields = stream["stream"] | {"time": time_ns}, fields_of(line)
            named = {"service": envelope["service"]} if "service" in envelope else {}
            yield fields | named | {"envelope": envelope} if fields else envelope
    if count in (100, 1000, 5000):
        warnings.warn(
            f"{path} has just {count:,} lines, so Loki may have cut it off.", stacklevel=1
        )


def _search(path: str, reply: dict[str, Any]) -> list[Any]:
    if reply.get("timed_out") or reply.get("_shards", {}).get("failed"):
        warnings.warn(f"{path} is a partial reply: the search timed out or failed.", stacklevel=1)
    if reply.get("aggregations"):
        rows = list(_buckets(path, reply["aggregations"], {}))
        # A histogram or a list of terms may stand beside the one that nests them all.
        widest = max(map(len, rows), default=0)
        return [row for row in rows if len(row) == widest]
    hits, total = reply["hits"]["hits"], reply["hits"].get("total", 0)
    if (total := total["value"] if isinstance(total, dict) else total) > len(hits):
        warnings.warn(f"{path} has only {len(hits):,} of {total:,} hits.", stacklevel=1)
    return hits


def _buckets(path: str, level: dict[str, Any], row: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A row for each innermost bucket, with the keys of those around it."""
    inner = {
        k: x for k, x in level.items() if isinstance(x, dict) and {"buckets", "doc_count"} & {*x}
    }
    if not inner and "doc_count" in level:
        # Where each document stands for several requests, a sum beside the count has those.
        sums = {
            _column(k): x["value"] for k, x in level.items() if isinstance(x, dict) and "value" in x
        }
        yield row | sums | {"doc_count": level["doc_count"]}
    for name, aggregation in inner.items() if len(row) < DEEPEST else ():
        if aggregation.get("sum_other_doc_count"):
            warnings.warn(f"{path}: {name!r} leaves out some terms. Raise its size.", stacklevel=1)
        if (buckets := aggregation.get("buckets")) is None:  # a filter
            yield from _buckets(path, aggregation, row)
            continue
        if isinstance(buckets, dict):
            buckets = [{"key": key} | bucket for key, bucket in buckets.items()]
        for bucket in buckets:
            if isinstance(key := bucket["key"], dict):
                keys = {_column(k): x for k, x in key.items()}
            else:
                keys = {_column(name): key}
            # The key of a date histogram is in milliseconds.
            keys = {"time" if type(x) is int and x > 1e11 else k: x for k, x in keys.items()}
            yield from _buckets(path, bucket, row | keys)


def _column(name: str) -> str:
    """An aggregation is often named as in `by_site` or `services`."""
    bare = re.sub(r"^(sterms#|(group_?)?by_?|per_?)|[._]keyword$", "", name, flags=re.IGNORECASE)
    return re.sub(r"(?i)^(site|service|cell|zone|app|node|path|region)s$", r"\1", bare)
