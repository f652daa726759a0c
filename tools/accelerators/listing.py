"""What the text of a compiled program says about its loops."""

import math
import re
from typing import NamedTuple

INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)")
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
KERNELS = "fusion", "custom-call", "sort", "copy", "transpose", "convolution"
#: The calls that factorise a matrix in a library.
FACTORISATIONS = re.compile(r'custom_call_target="[^"]*(chol|potrf|triang|trsm|getrf)', re.I)


class Instruction(NamedTuple):
    shape: str
    kind: str
    rest: str

    @property
    def arrays(self) -> list[tuple[int, int]]:
        """The entries of each result, and the bytes of an entry."""
        found = ARRAY.findall(self.shape)
        return [
            (math.prod(map(int, filter(None, d.split(",")))), int(b or 8) // 8) for b, d in found
        ]

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.rest.split(")")[0])

    def called(self, key: str) -> str:
        return re.search(rf"{key}=%([\w.-]+)", self.rest)[1]


class Step(NamedTuple):
    """One iteration of a loop, with those of its inner loops whose length is known."""

    kernels: int
    bytes: int
    products: int  # kernels that read an array of a given size or more


class Listing:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%([\w.-]+) \(", line):
                current = self.computations[header[1]] = {}
            elif found := INSTRUCTION.match(line):
                current[found[1]] = Instruction(*found.groups()[1:])

    @property
    def bodies(self) -> list[str]:
        every = (each for part in self.computations.values() for each in part.values())
        return [each.called("body") for each in every if each.kind == "while"]

    def step(self, body: str, size: int) -> Step:
        instructions = self.computations[body]
        total = Step(0, 0, 0)
        for each in instructions.values():
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', each.rest)
            if each.kind in KERNELS:
                read = [array for name in each.operands for array in instructions[name].arrays]
                written = each.arrays[:1] if each.kind == "custom-call" else each.arrays
                moved = sum(entries * width for entries, width in read + written)
                part = Step(1, moved, any(entries == size for entries, _ in read))
            elif each.kind == "call":
                part = self.step(each.called("to_apply"), size)
            elif each.kind == "while" and trips:
                part = Step(*(int(trips[1]) * v for v in self.step(each.called("body"), size)))
            else:
                continue
            total = Step(*(a + b for a, b in zip(total, part, strict=True)))
        return total

    def iterations(self, size: int) -> list[Step]:
        """Of the innermost loops that multiply by a matrix, or a batch of them, of that size."""

        def multiplies(body: str) -> bool:
            return self.step(body, size).products >= 2

        def holds_another(body: str) -> bool:
            loops = [each for each in self.computations[body].values() if each.kind == "while"]
            return any(multiplies(loop.called("body")) for loop in loops)

        found = [body for body in self.bodies if multiplies(body) and not holds_another(body)]
        return [self.step(body, size) for body in found]

    def copies(self, size: int) -> int:
        """The kernels that write an array of that size, in loops that hold no other loop."""
        parts = [self.computations[body].values() for body in self.bodies]
        inner = [part for part in parts if not any(each.kind == "while" for each in part)]
        kernels = [each for part in inner for each in part if each.kind in KERNELS]
        return sum(entries == size for each in kernels for entries, _ in each.arrays[:1])

    def small_factorisations(self, side: int) -> int:
        every = (each for part in self.computations.values() for each in part.values())
        calls = [each for each in every if FACTORISATIONS.search(each.rest)]
        return sum(f"{side},{side}]" in each.shape for each in calls)
