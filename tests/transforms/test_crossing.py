"""Runs `crossing.py` on 4 CPU devices, in parts that workers can share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PARTS = ["best_subset", "constrained", "sizes or recover", "test_problems"]
PARTS += ["test"]


@pytest.mark.parametrize("number", range(len(PARTS)), ids=PARTS)
def test_every_call_under_every_transform(number):
    chosen = " and not ".join(f"({part})" for part in PARTS[number::-1])
    file = Path(__file__).with_name("crossing.py")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", file, "-k", chosen]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-5000:]
