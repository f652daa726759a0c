"""A progress bar over the points of one path or of several."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from gsopt.inputs._checks import check_flag

#: The bar that is showing, and its count when the running path began.
_showing: ContextVar[tuple[Any, int] | None] = ContextVar("showing", default=None)


@contextlib.contextmanager
def progress_bar(wanted: bool, points: int) -> Iterator[None]:
    """Within another bar, the points count towards that one."""
    check_flag(wanted, "progress")
    with contextlib.ExitStack() as stack:
        if outer := _showing.get():
            bar = outer[0]
        elif wanted:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(total=points, unit="fit"))
        else:
            yield
            return
        stack.callback(_showing.reset, _showing.set((bar, bar.n)))
        yield
        advance_to(points)


def advance_to(place: Any) -> None:
    """Say how many points of the running path have ended."""
    if showing := _showing.get():
        bar, start = showing
        bar.update(start + int(place) - bar.n)
