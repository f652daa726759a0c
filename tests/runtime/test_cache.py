"""The cache changes JAX's settings, so each use gets a process of its own."""

import os
import subprocess
import sys

import pytest

import gsopt

PROGRAM = """
import sys, jax, numpy as np, gsopt
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
gsopt.enable_cache()
for size in map(int, sys.argv[1:]):
    loss = gsopt.losses.LeastSquares(np.eye(size), np.arange(size))
    assert gsopt.penalized(loss, 1, gsopt.penalties.GroupLasso(1.0)).converged
print(sum(hits))
"""


def hits(home, *sizes, **settings):
    given = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION_CACHE")}
    command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, *map(str, sizes)]
    environment = given | {"XDG_CACHE_HOME": str(home)} | settings
    return int(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def test_a_second_process_loads_and_a_damaged_entry_is_replaced(tmp_path):
    assert hits(tmp_path, 5) == 0
    assert hits(tmp_path, 6) == 1
    (entry,) = (tmp_path / "gsopt").glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:1000])
    assert hits(tmp_path, 5) == 0
    assert hits(tmp_path, 5) == 1

    cap = entry.stat().st_size * 3 // 2
    hits(tmp_path, 20, 40, JAX_COMPILATION_CACHE_MAX_SIZE=str(cap))
    assert 0 < sum(file.stat().st_size for file in entry.parent.glob("*-cache")) <= cap


def test_bad_paths_are_refused(tmp_path):
    with pytest.raises(TypeError, match="path must name a folder"):
        gsopt.enable_cache(True)
    with pytest.raises(ValueError, match="must be a local folder"):
        gsopt.enable_cache("gs://bucket")
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="file"):
        gsopt.enable_cache(tmp_path / "file")


SETUP = """
import sys, jax, gsopt
jax.config.update("jax_compilation_cache_max_size", int(sys.argv[2]))
sys.modules["compression.zstd"] = sys.modules["zstandard"] = None
print(gsopt.enable_cache(sys.argv[1]), jax.config.values["jax_compilation_cache_max_size"])
jax.jit(lambda x: jax.numpy.linalg.inv(x @ x).cumsum())(jax.numpy.eye(3))
"""


def enabled(folder, limit):
    command = [sys.executable, "-c", SETUP, str(folder), str(limit)]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True).stdout.split()


def test_a_users_files_are_left_alone(tmp_path):
    (tmp_path / "my-features-cache").write_bytes(b"mine" * 10_000)
    (tmp_path / "my-folder-cache").mkdir()
    assert enabled(tmp_path, 20_000)[0] == str(tmp_path / "gsopt-programs")
    assert (tmp_path / "my-features-cache").read_bytes() == b"mine" * 10_000
    assert len(list(tmp_path.iterdir())) == 3


def test_a_limit_and_another_pythons_entries_are_kept(tmp_path):
    entry = tmp_path / f"jit_f-{'0' * 64}-cache"
    entry.write_bytes(b"\x28\xb5\x2f\xfd" + b"compressed by zstd")
    assert enabled(tmp_path, 12345678) == [str(tmp_path), "12345678"]
    assert entry.exists()
