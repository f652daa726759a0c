"""The cache changes JAX's settings, so each use gets a process of its own."""

import os
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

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


WHOLE = """
import sys, jax, numpy as np, gsopt
traces = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **__: traces.append("trace" in event and "_attempt" in fun_name)
)
gsopt.enable_cache(sys.argv[1])
exec(sys.argv[2])

class Scaled(gsopt.losses.LeastSquares):
    def slopes(self, u):
        return u - self.b

kind = Scaled if "own" in sys.argv[2] else gsopt.losses.LeastSquares
loss = kind(np.eye(5), np.arange(5.0))
fit = gsopt.penalized(loss, 1, gsopt.penalties.GroupLasso(1.0))
if "lapack" in sys.argv[2]:
    assert gsopt.best_subset(loss, 1, 4, method=gsopt.solvers.VAMP()).x[4] > 3
assert np.allclose(fit.x, [0, 0, 1, 2, 3], atol=1e-2) and fit.info["steps"]
print(sum(traces))
"""


def is_traced(folder, setup=""):
    command = [sys.executable, "-c", WHOLE, str(folder), setup]
    return bool(int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def test_a_later_process_loads_only_what_is_sound_and_its_own(tmp_path):
    assert is_traced(tmp_path)
    assert not is_traced(tmp_path)
    (entry,) = tmp_path.glob("gsopt-*-cache")
    whole = entry.read_bytes()

    content = zlib.decompress(whole)
    entry.write_bytes(zlib.compress(content[:-9] + b"?" + content[-8:]))
    assert is_traced(tmp_path)
    entry.chmod(0o666)
    assert is_traced(tmp_path)
    assert not is_traced(tmp_path)

    assert is_traced(tmp_path, "jax.config.update('jax_default_matmul_precision', 'highest')")
    (other,) = set(tmp_path.glob("gsopt-*-cache")) - {entry}
    entry.write_bytes(other.read_bytes())
    assert is_traced(tmp_path)
    tmp_path.chmod(0o777)
    assert is_traced(tmp_path)


def test_a_users_code_is_always_traced_and_lapack_is_loaded(tmp_path):
    assert is_traced(tmp_path, "'own'")
    assert not list(tmp_path.glob("gsopt-*-cache"))
    assert is_traced(tmp_path, "'lapack'")
    assert not is_traced(tmp_path, "'lapack'")


def test_a_change_in_the_source_changes_every_name(tmp_path):
    copy = tmp_path / "gsopt"
    shutil.copytree(Path(gsopt.__file__).parent, copy)
    program = "from gsopt.runtime._fingerprints import fingerprint; print(fingerprint(1))"

    def name():
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)

    first = name()
    assert name() == first
    with (copy / "solution.py").open("a") as file:
        file.write("\n")
    assert name() != first
