"""Compile gsopt for an A100, or with `tpu` for a v5e, and check it against stated bounds.

Nothing is run. Further arguments choose programs by name.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import jax

from gsopt.sweep._kernel import bytes_of
from tools.accelerators import devices, programs
from tools.accelerators.listing import Listing
from tools.accelerators.programs import BATCH, M, N, Program

ROW = "{:22} {:>10} {:>12} {:>15} {:>10} {:>12}  {}"


def faults(program: Program, device: Any) -> list[str]:
    """Also prints the program's figures."""
    place = jax.sharding.SingleDeviceSharding(device)
    arguments = jax.tree.map(lambda leaf: leaf.update(sharding=place), program.arguments)
    start = time.perf_counter()
    compiled = jax.jit(program.function).lower(*arguments).compile()
    seconds = time.perf_counter() - start

    listing = Listing(compiled.as_text())
    batch_bytes = 4 * BATCH * M * N
    memory = bytes_of(compiled) / batch_bytes
    steps = listing.iterations(M * N * (1 if program.shared else BATCH))
    kernels = max((step.kernels for step in steps), default=0)
    moved = max((step.bytes for step in steps), default=0)
    copies = listing.copies(BATCH * M * N)

    def broken() -> Iterator[str]:
        if memory > program.memory:
            yield f"memory is over {program.memory}"
        if program.kernels and not 0 < kernels <= program.kernels:
            yield f"kernels are not within {program.kernels}"
        if program.traffic and not 1 <= moved / (2 * batch_bytes) <= program.traffic:
            yield f"bytes are not within {program.traffic} times those of reading A twice"
        if copies:
            yield "a step copies the batch of A"
        if listing.small_factorisations(4):
            yield "a library factorises a 4 x 4 matrix"

    found = list(broken())
    figures = f"{seconds:.0f}", f"{memory:.2f}", kernels, f"{moved / 1e6:.0f}", copies
    print(ROW.format(program.name, *figures, "; ".join(found)), flush=True)
    return found


def main(words: list[str]) -> int:
    on_tpu = words[:1] == ["tpu"]
    names = words[on_tpu:]
    device = devices.v5e() if on_tpu else devices.a100()
    jax.default_backend = lambda: "tpu" if on_tpu else "gpu"  # gsopt takes that route
    chosen = programs.for_tpu() if on_tpu else programs.for_gpu()
    chosen = [program for program in chosen if program.name in names or not names]
    if len(chosen) < len(names):
        sys.exit(f"not all of these are programs: {', '.join(names)}")
    columns = "compile, s", "A per trial", "kernels a step", "MB a step", "copies of A"
    print(ROW.format("", *columns, ""))
    return any([faults(program, device) for program in chosen])  # noqa: C419, as all must print


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
