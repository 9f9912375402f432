"""Users' names as labels that every config accepts, and that never collide."""

import functools
import hashlib
import re
import unicodedata

# Two labels and `--` fit in a name of Kubernetes.
LONGEST = 30
PLAIN = re.compile(r"[a-z][a-z0-9]*(-[a-z0-9]+)*")
HOST = re.compile(r"([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{0,61}[a-z0-9])?")
# No name that is kept may look like one that was changed.
RESERVED = re.compile(r"cloud|.*-[0-9a-f]{12}")
# A spreadsheet runs a cell that starts with one of these.
FORMULA = ("=", "+", "-", "@", "\t", "\r", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def as_text(name: str) -> str:
    """For a CSV file. A name that looks guarded already gains an apostrophe too, to stay apart."""
    return f"'{name}" if name.lstrip("'").startswith(FORMULA) else name


@functools.lru_cache(2**14)
def label(name: str) -> str:
    """A plain name stays. Any other keeps what it can, and gains its digest."""
    if len(name) <= LONGEST and PLAIN.fullmatch(name) and not RESERVED.fullmatch(name):
        return name
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stub = re.sub("[^a-z0-9]+", "-", letters).lstrip("-0123456789")[: LONGEST - 13].rstrip("-")
    digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
    return f"{stub or 'x'}-{digest[:12]}"


def host(service: str) -> str:
    """The Host header that selects it. A service that is named by a domain keeps that."""
    return service if len(service) <= 253 and HOST.fullmatch(service) else label(service)
