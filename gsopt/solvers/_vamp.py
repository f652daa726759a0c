"""Vector approximate message passing."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gsopt._checks import check_choice
from gsopt._numerics import dot, eps
from gsopt._tree import static
from gsopt.losses._base import Loss
from gsopt.solvers._amp import MessagePassing, State
from gsopt.solvers._base import Problem
from gsopt.solvers._loop import iterate
from gsopt.solvers._prior import Prior, denoise

#: (prior mean, prior variance, noise variance) -> what the data alone say of x, as a mean and a
#: variance, and the next noise variance.
Linear = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.variances, "variances", ("shared", "separate"))

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        b: Any = getattr(loss, "b", None)
        dense = loss._operator._is_matrix and b.ndim == 1 and b.dtype.kind != "c"
        return super()._objection(kind, loss, penalty) or (
            None if dense else "it needs a real dense A and one b"
        )

    def _pass(self, problem: Problem, s: Array, prior: Prior, start: State) -> Any:
        loss: Any = problem.loss
        groups, rows = problem.groups, loss._rows()
        root = jnp.sqrt(loss._weigh(jnp.ones_like(loss.b)))
        A, b = root[:, None] * loss._operator._matrix(), root * loss.b
        shared = self.variances == "shared"
        linear = (_spectral if shared else _factorised)(A, b, rows)
        floor = 10 * eps(b) * dot(b, b) / rows

        def step(state: State) -> State:
            mean, variance, noise = state.messages
            r, spread, noise = linear(mean, variance, noise)
            posterior = denoise(state.prior, r, spread, groups, prior.fraction)
            # Dividing out the message that came in. The cap keeps the variance positive.
            left = groups.expand(groups.sum(posterior.variance) / groups.sizes.astype(b.dtype))
            left = posterior.variance.mean() if shared else left
            kept = jnp.clip(left / spread, 1e-6, 0.95)
            sent = (posterior.mean - kept * r) / (1 - kept), spread * kept / (1 - kept)
            mean, variance = self._damp(sent, (mean, variance))
            typical = spread if shared else groups.n / (1 / spread).sum()
            state = state.update(posterior, typical, s, self.patience, proof=5)
            return state._replace(messages=(mean, variance, jnp.maximum(noise, floor)))

        variance = prior.fraction * (1 if shared else jnp.ones_like(start.x))
        first = start._replace(messages=(start.x, variance, 1e-3 * dot(b, b) / rows))
        return iterate(step, first, problem.max_steps, problem.history)


def _spectral(A: Array, b: Array, rows: Array) -> Linear:
    m, n = A.shape
    energies, basis = jnp.linalg.eigh(dot(A, A.T) if m <= n else dot(A.T, A))
    energies = jnp.maximum(energies, 0)
    # Orthogonal rows with those squared norms, and b in the same basis.
    if m <= n:
        frame, target = dot(basis.T, A), dot(b, basis)
    else:
        energies = jnp.maximum(energies, eps(b) * energies[-1])
        frame, target = (
            jnp.sqrt(energies)[:, None] * basis.T,
            dot(dot(b, A), basis) / jnp.sqrt(energies),
        )
    outside = jnp.maximum(dot(b, b) - dot(target, target), 0) * (m > n)

    def linear(mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / (variance * energies + noise)
        pull = inverse * (target - dot(frame, mean))
        seen = dot(energies, inverse)
        spread = jnp.maximum(n / seen - variance, eps(b) * variance)
        misfit = outside + noise**2 * dot(pull, pull)
        return mean + n / seen * dot(pull, frame), spread, (misfit + noise * variance * seen) / rows

    return linear


def _factorised(A: Array, b: Array, rows: Array) -> Linear:
    identity, columns = jnp.eye(len(b), dtype=b.dtype), A.T

    def linear(mean: Array, variance: Array, noise: Array) -> tuple[Array, Array, Array]:
        covariance = dot(A * variance, columns)
        ridge = noise + 4 * eps(b) * jnp.diag(covariance).max()
        whiten = solve_triangular(
            jnp.linalg.cholesky(covariance + ridge * identity), identity, lower=True
        )
        white = dot(columns, whiten.T)
        seen = jnp.maximum(dot(white * white, jnp.ones_like(b)), eps(b) ** 2)
        pull = dot(dot(whiten, b - dot(A, mean)), whiten)
        spread = jnp.maximum(1 / seen - variance, 1e3 * eps(b) * variance)
        noise = (noise**2 * dot(pull, pull) + noise * dot(variance, seen)) / rows
        return mean + dot(pull, A) / seen, spread, noise

    return linear
