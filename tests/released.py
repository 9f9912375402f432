"""The releases in `data/`, each as `pins.py` recorded it."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

# Twice the scheduler's tolerance.
CLOSE = {"rel": 2e-3}
# By release, the policies that it knew under another name.
RENAMED = {1: {"planner": "last_frame"}, 2: {}, 3: {}}


class Release(NamedTuple):
    number: int
    pins: dict

    def name_of(self, policy):
        return RENAMED[self.number].get(policy, policy)


@pytest.fixture(params=RENAMED, ids="release {}".format)
def release(request, tmp_path, monkeypatch):
    """The test runs in a copy of its folder."""
    folder = Path(__file__).parent / "data" / f"release_{request.param}"
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "release"))
    return Release(request.param, json.loads((folder / "pins.json").read_text()))


def only(*numbers):
    return pytest.mark.parametrize("release", numbers, indirect=True)


def assert_has_the_keys(now, then):
    if isinstance(then, dict):
        for key in then:
            assert_has_the_keys(now[key], then[key])
