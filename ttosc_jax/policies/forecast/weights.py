"""The forecaster's weights as a safetensors file."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors.numpy
from flax.traverse_util import flatten_dict, unflatten_dict

from ttosc_jax.core.errors import check_format
from ttosc_jax.policies.forecast.memory import empty_memory
from ttosc_jax.policies.forecast.model import Forecaster
from ttosc_jax.support import files

FORMAT = 1
NAME = "pretrained.safetensors"


def untrained(key: jax.Array) -> Any:
    return Forecaster().init(key, empty_memory(1, 1))


@functools.cache
def shipped() -> Any:
    return unflatten_dict(safetensors.numpy.load_file(Path(__file__).with_name(NAME)), sep=".")


def write_weights(path: Path, weights: Any) -> None:
    arrays = {name: np.asarray(x) for name, x in flatten_dict(weights, sep=".").items()}
    files.write_whole(path, safetensors.numpy.save(arrays, {"format": str(FORMAT)}))


def read_weights(path: Path) -> Any:
    with files.reading(path), safetensors.safe_open(path, "numpy") as file:
        found, arrays = int(file.metadata()["format"]), {n: file.get_tensor(n) for n in file.keys()}  # noqa: SIM118
    check_format(path, found, FORMAT)
    with files.reading(path):
        shapes = jax.eval_shape(untrained, jax.random.key(0))
        for name, wanted in flatten_dict(shapes, sep=".").items():
            if arrays[name].shape != wanted.shape or not np.isfinite(arrays[name]).all():
                raise ValueError(f"{name} must be {list(wanted.shape)} finite numbers.")
    return unflatten_dict(arrays, sep=".")
