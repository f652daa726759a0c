"""Least squares written out as a matrix, which all right-hand sides share."""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._layouts import narrowed
from gsopt.groups._partition import widened
from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._numerics import dot, eps, inner, norm, squared, total
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.operators._columns import is_stored, shared_map, written_out
from gsopt.solvers.core._problem import Problem

WRITTEN_OUT = 2**22  # entries; a larger map is only multiplied
NULL_ULPS = 100  # of A A', a typical row's worth of which counts as 0
SILENT_ULPS = 1000  # of B


class Table(NamedTuple):
    """A X = B + noise, real or complex, with the row weights taken in."""

    A: Array
    B: Array
    groups: Groups  # of its columns
    counted: Array  # 1 for each row that is not padding
    #: Of the rows that a tall A has lost: their number, and the sum of B's squares in them.
    lost: Any
    outside: Any

    @staticmethod
    def applies(problem: Problem) -> bool:
        """Whether it is least squares on a stored matrix, or on a map small enough to store."""
        loss = problem.loss
        if not (isinstance(loss, LeastSquares) and loss._plain) or problem.nonnegative:
            return False
        A = shared_map(loss.A)[0]
        rows, columns = A.shape
        return rows == len(loss.b) and (is_stored(A) or rows * columns <= WRITTEN_OUT)

    @classmethod
    def of(cls, problem: Problem) -> "Table":
        loss = typing.cast(Loss, problem.loss)
        operator, width = shared_map(loss.A)
        root = jnp.sqrt(loss.weights_by_row())[:, None]
        A, B = root * written_out(operator, loss.b.dtype), root * loss.b.reshape(len(root), -1)
        counted = jnp.sign(root[:, 0])
        if operator.takes_real_only:
            A, B, counted = *(jnp.vstack([M.real, M.imag]) for M in (A, B)), jnp.tile(counted, 2)
        groups = narrowed(problem.groups, width)
        return cls(A, B, groups, counted, 0 * counted[0], 0 * counted[0])

    def real(self) -> "Table":
        """The same problem in real numbers. A complex column becomes two, as does a complex b."""
        if not jnp.iscomplexobj(self.B):
            return self
        if not jnp.iscomplexobj(self.A):
            return self._replace(B=self.flat(self.B).reshape(len(self.B), -1))
        turned = jnp.stack([self.A, 1j * self.A], -1).reshape(len(self.A), -1)
        return self._replace(
            A=jnp.vstack([turned.real, turned.imag]),
            B=jnp.vstack([self.B.real, self.B.imag]),
            groups=widened(self.groups, 2),
            counted=jnp.tile(self.counted, 2),
        )

    def reduced(self) -> "Table":
        """The same problem with no more rows than columns."""
        if len(self.A) <= self.groups.n:
            return self
        basis, A = jnp.linalg.qr(self.A)
        inside = dot(basis.conj().T, self.B)
        rest = self.B - dot(basis, inside)
        counted = jnp.ones(len(A), self.counted.dtype)
        return Table(
            A, inside, self.groups, counted, self.counted.sum() - len(A), inner(rest, rest)
        )

    def repeated_rows(self) -> Array:
        """How many equations of a wide table follow from the others, noise and all.

        With K = t (A A' + t I)^-1 for a tiny t, the trace of K counts the directions that A does
        not reach. They say nothing if K B is rounding.
        """
        if len(self.A) > self.groups.n:
            return 0 * self.outside
        gram = dot(self.A, self.A.conj().T)
        tiny = NULL_ULPS * eps(self.outside) * norm(gram) / len(gram) ** 0.5
        half = inverse_factor(gram / tiny, 1)
        unreached = dot(half.conj().T, dot(half, self.B))
        count = jnp.round(dot(squared(half).sum(0), self.counted))
        silent = norm(unreached) < SILENT_ULPS * eps(tiny) * norm(self.B)
        return jnp.where(silent, count, 0)

    @property
    def rows(self) -> Array:
        """How many it stands for."""
        return total(self.counted) + self.lost

    @property
    def parts(self) -> int:
        """The real numbers in an entry of B or X."""
        return 1 + jnp.iscomplexobj(self.B)

    def flat(self, X: Array) -> Array:
        return jnp.stack([X.real, X.imag][: self.parts], -1).ravel()


def flat_from_real(problem: Problem, X: Array) -> Array:
    """The solvers' x, from the X of `Table.real`."""
    A = shared_map(problem.loss.A)[0]
    if A.is_complex and not A.takes_real_only:
        X = X.reshape(-1, 2, X.shape[1]).swapaxes(1, 2)
    return X.ravel()
