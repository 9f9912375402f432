"""Any bytes give a result or a clear error. TTOSC_FUZZ sets the turns for each sample."""

import faulthandler
import gzip
import os
import random
import resource
import warnings

import pytest
from conftest import ROOT, TINY
from logs import read

from ttosc_jax import Config, load_config
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.endpoints import read_endpoints
from ttosc_jax.inputs.network_tables import read_inventory

DATA, TURNS = ROOT / "tests" / "data", int(os.getenv("TTOSC_FUZZ", "12"))
# These end a reader that hangs or swells. They are no measure of speed.
MOST_SECONDS, MOST_GROWTH_KB = 60, 2**20
PIECES = [
    *(bytes([x]) for x in b'\0\n\r",;:{}[]\\-/ \t\xff'),
    *b"null true NaN Infinity 1e999 -1 0 1e-320".split(),
    *b"\\ud800 \xef\xbb\xbf 9999-12-31 K req/s {} [] Gi".split(),
    b"9" * 5000,
    b"[" * 3000,
    b'{"a":' * 600,
]


def tables(**files):
    config = Config().replace(**files)
    return read_inventory(config.log, config.scenario, config.files)


def reader_of(sample):
    if sample.suffix == ".toml":
        return load_config
    if sample.name.startswith(("nodes", "sites")):
        return lambda path: tables(sites=path)
    if sample.name.startswith("images"):
        return lambda path: tables(services=path)
    if sample.name.startswith("rtt"):
        return lambda path: tables(links=path, sites=DATA / "exports" / "sites.csv")
    if sample.name.startswith("endpoints"):
        return lambda path: read_endpoints(str(path), Config().files)
    return lambda path: read(path, cell_from_file=sample.parent.suffix == ".log")


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = (rng.randrange(len(content) + 1) for _ in range(2))
        new = rng.choice([b"", rng.randbytes(3), content[other:][:80], *rng.sample(PIECES, 4)])
        content[at : at + rng.choice([0, 1, 1, 4, 30, 10**6])] = new
    return bytes(content)


SAMPLES = [
    x for name in ("logs", "exports") for x in sorted((DATA / name).rglob("*.*")) if x.is_file()
]
SAMPLES += [TINY, ROOT / "ttosc_jax" / "example" / "endpoints.csv"]


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_damaged_files_give_a_result_or_a_clear_error(sample, saved):
    rng, before = random.Random(sample.name), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    try:
        for _ in range(TURNS):
            faulthandler.dump_traceback_later(MOST_SECONDS, exit=True, file=2)
            path = saved(mutated(sample.read_bytes(), rng))
            try:
                with warnings.catch_warnings(action="ignore"):
                    reader_of(sample)(path)
            except InputError as error:
                assert str(path) in str(error) or "--" in str(error)
    finally:
        faulthandler.cancel_dump_traceback_later()
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < MOST_GROWTH_KB


@pytest.mark.parametrize("line", [b"\n", b"\r", b",,\n"])
def test_a_small_gzip_of_blank_lines_is_refused(saved, line):
    with pytest.raises(InputError, match="expands past the limit of 10 lines"):
        read(saved(gzip.compress(b"time,cell,service\n0,a,b\n" + line * 10**7)))


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 9999, "a." * 2000 + "a = 1", "seed = " + "9" * 9999]
)
def test_a_config_that_is_too_deep_or_too_long_is_refused(saved, text):
    with pytest.raises(InputError):
        load_config(saved(text))
