"""What a controller keeps between its slots, in one file that is replaced whole."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.operations.control.replicas import Replicas
from ttosc_jax.support import files
from ttosc_jax.support.errors import check_format

FORMAT, FILE = 1, "control.npz"


class Memory(NamedTuple):
    cells: tuple[str, ...]
    services: tuple[str, ...]
    policy: str
    frame_end: int  # the slot of the Unix epoch up to which the policy has seen demand, or 0
    frames: int  # that it has decided
    replicas: Replicas
    history: np.ndarray  # [F, K, M, J] the latest frames, from which a policy is made
    demand: np.ndarray  # [K, M, J] the last that was good
    shares: np.ndarray  # [2, M, J] of the CPUs and the links
    state: list[np.ndarray]  # the leaves of the policy's


def save(folder: Path, memory: Memory) -> None:
    facts = {name: getattr(memory, name) for name in Memory._fields[:5]} | {"format": FORMAT}
    arrays: dict[str, Any] = {name: getattr(memory, name) for name in Memory._fields[6:9]}
    arrays |= {f"state_{i}": leaf for i, leaf in enumerate(memory.state)}
    np.savez(
        content := io.BytesIO(), facts=json.dumps(facts), **arrays, **memory.replicas._asdict()
    )
    files.write_whole(folder / FILE, content.getvalue())


def load(folder: Path) -> Memory | None:
    if not (path := folder / FILE).exists():
        return None
    with files.reading(path), path.open("rb") as raw, np.load(raw) as stored:
        facts, arrays = json.loads(str(stored["facts"])), dict(stored)
        found = facts.pop("format")
    check_format(path, found, FORMAT)
    with files.reading(path):
        return Memory(
            **facts | {name: tuple(facts[name]) for name in ("cells", "services")},
            **{name: arrays[name] for name in Memory._fields[6:9]},
            replicas=Replicas(*(arrays[name] for name in Replicas._fields)),
            state=[
                arrays[f"state_{i}"] for i in range(sum(n.startswith("state_") for n in arrays))
            ],
        )
