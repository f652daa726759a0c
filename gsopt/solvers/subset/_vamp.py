"""Vector approximate message passing."""

import typing
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import static
from gsopt.inputs._checks import check_choice
from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._numerics import divide, dot, eps
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Loss
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._amp import MessagePassing, Progress, is_clear, unit_of
from gsopt.solvers.subset._prior import Posterior, Prior, denoise
from gsopt.solvers.subset._slabs import Mixture

FIRST_NOISE, LEAST_NOISE_ULPS = 1e-3, 10  # the noise variance, over the mean square of b
KEPT = 1e-6, 0.95  # the range of a posterior variance over the incoming one
RIDGE_ULPS, SPREAD_ULPS = 4, 1e3  # the rounding in a covariance, and in a variance found from it
PROOF = 4  # clear steps in a row, after which one more settles the support


class _State(NamedTuple):
    mean: Array
    variance: Array
    noise: Array
    least_noise: Array
    #: Its `estimate` says what the data alone know of x, as a mean and a variance, and gives the
    #: next noise variance.
    data: Any
    posterior: Posterior
    unit: Array
    progress: Progress

    @property
    def objective(self) -> Array:
        return self.progress.variance

    @property
    def done(self) -> Array:
        return self.progress.done


class VAMP(MessagePassing):
    """Vector AMP with a learned prior, for `best_subset` with least squares on a dense matrix.

    It alternates AMP's denoiser with the exact linear estimate, so it copes with correlated and
    ill-conditioned matrices (Rangan, Schniter and Fletcher). EM learns the noise level too.

    Args:
        components, damping, patience: As for `AMP`.
        variances: "shared" keeps one variance for all of x and factorises A once. "separate" keeps
            one per group (expectation propagation), which recovers more but factorises an
            m x m matrix at every step.
    """

    damping: float = static(default=0.5)
    variances: str = static(default="shared")

    _step_cost: ClassVar[int] = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.variances, "variances", ("shared", "separate"))

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        b = loss.b if isinstance(loss, Loss) else np.empty(())
        dense = loss.A.is_matrix and b.ndim == 1 and b.dtype.kind != "c"
        if not isinstance(loss, LeastSquares):
            return "it needs the LeastSquares loss"
        return None if dense else "it needs a real dense A and one b"

    def init(self, problem: Problem) -> _State:
        loss = typing.cast(Loss, problem.loss)
        slab = Mixture.initial(self.components, problem.tol.dtype)
        prior = Prior.learned(problem, slab, problem.s)
        unit = unit_of(problem, prior)
        root = jnp.sqrt(loss.weights_by_row())
        rows = loss.equation_count()
        A = root[:, None] * loss.A.as_matrix()
        b = root * divide(loss.b, unit)
        shared = self.variances == "shared"
        power = dot(b, b) / rows
        zero = jnp.zeros_like(problem.start.x)
        return _State(
            mean=zero,
            variance=prior.fraction if shared else prior.fraction + zero,
            noise=FIRST_NOISE * power,
            least_noise=LEAST_NOISE_ULPS * eps(b) * power,
            data=_Spectrum.of(A, b, rows, problem.live_width) if shared else _Table(A, b, rows),
            posterior=Posterior.before(problem, prior),
            unit=unit,
            progress=Progress.before(problem),
        )

    def update(self, problem: Problem, state: _State) -> _State:
        groups = problem.groups
        r, spread, noise = state.data.estimate(state.mean, state.variance, state.noise)
        posterior = denoise(problem, state.posterior.prior, r, spread)
        if self.variances == "shared":
            left = posterior.variance.sum() / problem.live_width
            typical = spread
        else:
            left = groups.expand(groups.sum(posterior.variance) / groups.sizes.astype(r.dtype))
            typical = problem.live_width / (1 / spread).sum()
        kept = jnp.clip(left / spread, *KEPT)
        mean = (posterior.mean - kept * r) / (1 - kept)
        variance = spread * kept / (1 - kept)
        clear = is_clear(problem, posterior)
        return state._replace(
            mean=state.mean + self.damping * (mean - state.mean),
            variance=state.variance + self.damping * (variance - state.variance),
            noise=jnp.maximum(noise, state.least_noise),
            posterior=posterior,
            progress=state.progress.after(typical, clear, PROOF, self.patience),
        )


class _Spectrum(NamedTuple):
    """Orthogonal rows that stand for A, with their squared norms, and b in the same basis."""

    A: Array
    energies: Array
    b: Array
    outside: Array  # the square of the part of b that A cannot reach
    rows: Array
    columns: Array

    @classmethod
    def of(cls, A: Array, b: Array, rows: Array, columns: Array) -> "_Spectrum":
        wide = A.shape[0] <= A.shape[1]
        energies, basis = jnp.linalg.eigh(dot(A, A.T) if wide else dot(A.T, A))
        if wide:
            energies = jnp.maximum(energies, 0)
            return cls(dot(basis.T, A), energies, dot(b, basis), 0 * rows, rows, columns)
        reached = energies > eps(b) * energies[-1]
        roots = jnp.sqrt(jnp.where(reached, energies, 1))
        target = reached * dot(dot(b, A), basis) / roots
        outside = jnp.maximum(dot(b, b) - dot(target, target), 0)
        orthogonal = (reached * roots)[:, None] * basis.T
        return cls(orthogonal, reached * energies, target, outside, rows, columns)

    def estimate(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / (variance * self.energies + noise)
        dual = inverse * (self.b - dot(self.A, mean))
        seen = dot(self.energies, inverse)
        spread = jnp.maximum(self.columns / seen - variance, eps(noise) * variance)
        misfit = self.outside + noise**2 * dot(dual, dual) + noise * variance * seen
        return mean + self.columns / seen * dot(dual, self.A), spread, misfit / self.rows


class _Table(NamedTuple):
    A: Array
    b: Array
    rows: Array

    def estimate(self, mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        A, b, rows = self
        covariance = dot(A * variance, A.T)
        rounding = RIDGE_ULPS * eps(b) * jnp.diag(covariance).max()
        whiten = inverse_factor(covariance, noise + rounding)
        white = dot(A.T, whiten.T)
        seen = jnp.maximum(dot(white * white, jnp.ones_like(b)), eps(b) ** 2)
        dual = dot(dot(whiten, b - dot(A, mean)), whiten)
        spread = jnp.maximum(1 / seen - variance, SPREAD_ULPS * eps(b) * variance)
        noise = (noise**2 * dot(dual, dual) + noise * dot(variance, seen)) / rows
        return mean + dot(dual, A) / seen, spread, noise
