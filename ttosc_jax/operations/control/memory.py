"""What a controller keeps between its slots, in one file that is replaced whole."""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.errors import check_format
from ttosc_jax.operations.control.replicas import Replicas
from ttosc_jax.support import files

# Format 1 lacks the dead replicas and the tables.
FORMAT, FILE = 2, "control.npz"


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
    tables: dict[str, bytes]  # the files in force

    def renamed(self, cells: tuple[str, ...], services: tuple[str, ...]) -> "Memory":
        """For other sites and services. What it knows of those that stay is kept."""
        if (cells, services) == (self.cells, self.services):
            return self
        rows, columns = (
            [old.index(name) if name in old else -1 for name in new]
            for old, new in ((self.cells, cells), (self.services, services))
        )

        def moved(array: np.ndarray, blank: Any = 0) -> np.ndarray:
            widths = [(0, 0)] * (array.ndim - 2) + [(0, 1)] * 2
            return np.pad(array, widths, constant_values=blank)[..., rows, :][..., columns]

        blanks = (x.item() for x in Replicas.of(np.zeros(1, bool)))
        return self._replace(
            cells=cells,
            services=services,
            replicas=Replicas(*map(moved, self.replicas, blanks)),
            history=moved(self.history),
            demand=moved(self.demand),
            shares=moved(self.shares),
            state=[],
        )


def save(folder: Path, memory: Memory) -> None:
    facts = {name: getattr(memory, name) for name in Memory._fields[:5]} | {"format": FORMAT}
    arrays: dict[str, Any] = {name: getattr(memory, name) for name in Memory._fields[6:9]}
    arrays |= {f"state_{i}": leaf for i, leaf in enumerate(memory.state)}
    arrays |= {f"table_{key}": np.frombuffer(x, np.uint8) for key, x in memory.tables.items()}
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
        if found == 1:
            arrays = Replicas.of(arrays["wanted"])._asdict() | arrays
        return Memory(
            **facts | {name: tuple(facts[name]) for name in ("cells", "services")},
            **{name: arrays[name] for name in Memory._fields[6:9]},
            replicas=Replicas(*(arrays[name] for name in Replicas._fields)),
            state=[
                arrays[f"state_{i}"] for i in range(sum(n.startswith("state_") for n in arrays))
            ],
            tables={n[6:]: x.tobytes() for n, x in arrays.items() if n.startswith("table_")},
        )
