"""Weights that suit any network, as safetensors files. Those in `shipped` come with the package."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from ttosc_jax.core.errors import check_format
from ttosc_jax.support import files

FORMAT = 1


def file_of(folder: Path, algorithm: str) -> Path:
    return folder / f"{algorithm}.safetensors"


@functools.cache
def shipped(algorithm: str) -> Any:
    path = file_of(Path(__file__).with_name("shipped"), algorithm)
    return unflatten_dict(safetensors.numpy.load_file(path), sep=".")


def write_weights(path: Path, weights: Any) -> None:
    arrays = {name: np.asarray(x) for name, x in flatten_dict(weights, sep=".").items()}
    files.write_whole(path, safetensors.numpy.save(arrays, {"format": str(FORMAT)}))


def read_weights(path: Path, like: Any) -> Any:
    """They must have the names and the shapes of those that they are `like`."""
    with files.reading(path), safetensors.safe_open(path, "numpy") as file:
        found, arrays = int(file.metadata()["format"]), {n: file.get_tensor(n) for n in file.keys()}  # noqa: SIM118
    check_format(path, found, FORMAT)
    with files.reading(path):
        for name, wanted in flatten_dict(like, sep=".").items():
            if arrays[name].shape != wanted.shape or not np.isfinite(arrays[name]).all():
                raise ValueError(f"{name} must be {list(wanted.shape)} finite numbers.")
    return unflatten_dict(arrays, sep=".")
