"""What a run was started with: its config, its network and model, and its binned log.

With these in the folder, a run needs neither the original log nor today's defaults.
"""

import contextlib
import io
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ttosc_jax.config.file import config_toml, load_config
from ttosc_jax.config.whole import Config
from ttosc_jax.core.cost import Checked
from ttosc_jax.core.errors import InputError, check_format
from ttosc_jax.core.network import FIELDS, LATENCIES, OPTIONS, Network, fields_of
from ttosc_jax.core.paper import PAPER
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.runs import user_parts
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files

NETWORK_FORMAT = MODEL_FORMAT = LOG_FORMAT = 1


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """One writer at a time. The lock ends with its process, so no crash leaves it behind."""
    lock = filelock.FileLock(path / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another process is working in {path}.") from None
    try:
        for leftover in list(path.glob(f"**/{files.UNFINISHED}*")):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


def read_config(path: Path) -> Config:
    if not (path / "config.toml").is_file():
        cause = "it has no config.toml" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path} is not a run: {cause}.")
    config = load_config(path / "config.toml")
    # A run whose config lacks this setting counted each row once, and has to read new logs alike.
    stated = b"count_column" in (path / "config.toml").read_bytes()
    return config if stated else config.replace(count_column="")


def update_config(path: Path, config: Config) -> None:
    if config != read_config(path):
        files.write_whole(path / "config.toml", config_toml(config))


def read_network(path: Path) -> tuple[Network, Inventory]:
    document = files.read_json(path / "network.json", NETWORK_FORMAT)
    with files.reading(path / "network.json"):
        optional = [name for name in LATENCIES + OPTIONS if name in document]
        network = Network(**{name: document[name] for name in (*FIELDS, *optional)})
        texts: dict[str, Any] = {name: tuple(document[name]) for name in ("cells", "services")}
        shapes = {
            "coordinates": (network.num_cells, 2),
            "weights": (network.num_services,),
            "p95_ms": (network.num_services,),
            "outages": (-1, 3),
            "links": (-1, 2),
            "routers": (-1, 2),
            "hops": (-1, 4),
        }
        arrays: dict[str, Any] = {
            n: np.array(document[n], float).reshape(s) for n, s in shapes.items() if n in document
        }
        sizes = {"cloud_task_price": network.num_services}
        arrays["tariff"] = {
            name: np.array(values, float).reshape(sizes.get(name, network.num_cells))
            for name, values in document.get("tariff", {}).items()
        }
        arrays["matches"] = {n: document[n] for n in ("hosts", "paths", "by_path") if n in document}
        return network, Inventory(**texts | arrays, assumed=tuple(document.get("assumed", ())))


def check_model(path: Path, given: Checked, to_train: bool) -> None:
    file, theirs = path / "model.json", json.loads(given.description)
    if not file.exists():
        if theirs and to_train:
            raise InputError(f"{path} trained under the paper's model, not {theirs['name']}.")
        return
    ours = files.read_json(file, MODEL_FORMAT)
    with files.reading(file):
        alike = theirs and all(ours[key] == theirs[key] for key in ("name", "numbers"))
        if alike and np.allclose(ours["busy_s"], theirs["busy_s"], rtol=1e-5):
            return
        label = f"{ours['name']} {ours['numbers'] or ''}".strip()
    fault = "This model differs from it" if theirs else "A run stores no code"
    raise InputError(
        f"{path} trained under the cost model {label}. {fault}{' in busy_s' * bool(alike)}: in "
        "Python, pass the same model again as model=."
    )


def read_log(path: Path, config: Config) -> Trace | None:
    if not config.log.is_given:
        return None
    names = read_network(path)[1]
    file = path / "log.npz"
    with files.reading(file), file.open("rb") as raw, np.load(raw) as stored:
        found, dropped = int(stored["format"]), json.loads(str(stored["dropped"]))
        trace = Trace(
            stored["counts"],
            stored["stretches"],
            names.cells,
            names.services,
            dropped,
            tuple(stored.get("starts_s", ())),
        )
    check_format(file, found, LOG_FORMAT)
    return trace


def network_document(world: World) -> dict[str, Any]:
    # JSON has no infinity or NaN, which a link's rate and the ignored diagonal may be.
    arrays = {
        name: np.nan_to_num(getattr(world.network, name), posinf=1e30)
        for name in fields_of(world.network)
    }
    inventory = world.inventory
    names = ("coordinates", "weights", "outages", "links", "routers", "hops")
    optional = {name: getattr(inventory, name) for name in names}
    if inventory.links is not None:
        arrays["latency_ms"] = world.network.latency_ms
    arrays |= {name: array for name, array in optional.items() if array is not None}
    texts = {"cells": world.cells, "services": world.services, "assumed": inventory.assumed}
    document: dict[str, Any] = {name: list(x) for name, x in texts.items()}
    document |= {name: array.tolist() for name, array in arrays.items()}
    if inventory.p95_ms is not None:
        document["p95_ms"] = [None if np.isnan(x) else x for x in inventory.p95_ms.tolist()]
    document |= {"unused": [*inventory.unused]} if inventory.unused else {}
    document |= inventory.matches | (
        {"by_path": True} if world.trace and world.trace.by_path else {}
    )
    tariff = {name: array.tolist() for name, array in inventory.tariff.items()}
    return document | ({"tariff": tariff} if tariff else {})


def create(path: Path, world: World) -> None:
    """The folder appears whole, so a run can be resumed from the moment it exists."""
    with files.whole_folder(path) as draft:
        network = network_document(world)
        files.write_json(draft / "network.json", {"format": NETWORK_FORMAT} | network)
        if world.user_model and world.env.checked != PAPER:
            described = json.loads(world.env.checked.description)
            files.write_json(draft / "model.json", {"format": MODEL_FORMAT} | described)
        user_parts.write(draft, world)
        if trace := world.trace:
            arrays = {name: getattr(trace, name) for name in ("counts", "stretches", "starts_s")}
            content, dropped = io.BytesIO(), json.dumps(trace.dropped)
            np.savez_compressed(content, format=LOG_FORMAT, **arrays, dropped=dropped)
            files.write_whole(draft / "log.npz", content.getvalue())
        files.write_whole(draft / "config.toml", config_toml(world.config))
