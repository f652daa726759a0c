"""A user's own loss, penalty and solver, from the public bases alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import gsopt
from gsopt import Status, losses, penalties, solvers
from tests.support import error, instance, support_of

A, B, X = instance(m=40, n=24, s=2)


class LogCosh(losses.Loss):
    def terms(self, u):
        return jnp.logaddexp(u - self.b, self.b - u) - np.log(2)


class Lasso(penalties.Penalty):
    def costs(self, x, groups):
        return self.lam * groups.norms(x)

    def shrink(self, z, groups, steps):
        return z * groups.expand(jnp.maximum(1 - steps * self.lam / (groups.norms(z) + 1e-30), 0))


class Gradient(solvers.Solver):
    """Projected or proximal gradient with a fixed step."""

    length: float = 0.2
    solves = ("best_subset", "penalized")

    def init(self, problem):
        return solvers.State(problem.start)

    def update(self, problem, state):
        z = state.point.x - self.length * state.point.gradient
        if problem.penalty is None:
            x = gsopt.project(z, problem.groups, problem.s)
        else:
            x = problem.penalty.prox(z, problem.groups, self.length)
        return solvers.State(problem.loss.evaluate(x), jnp.abs(x - state.point.x).max() < 1e-12)

    def report(self, problem, state):
        return {"norm": jnp.linalg.norm(state.point.x)}


def test_a_loss_needs_only_its_terms(x64):
    fit = gsopt.best_subset(LogCosh(A, B + 3, intercept=True), 4, 2)
    columns = np.c_[A[:, X != 0], np.ones(40)]
    best = optimize.minimize(lambda x: np.log(np.cosh(columns @ x - B - 3)).sum(), np.zeros(9))
    assert fit.converged and np.array_equal(fit.support, support_of(X))
    assert fit.objective == pytest.approx(best.fun, rel=1e-4)
    assert fit.intercept == pytest.approx(best.x[-1], abs=1e-4)


def test_a_penalty_needs_only_its_costs_and_its_shrinking(x64):
    loss = losses.LeastSquares(A, B)
    for solve in (
        lambda kind: gsopt.penalized(loss, 4, kind(0.3, weights=[0, 1, 1, 2, np.inf, 1])),
        lambda kind: gsopt.path(loss, 4, kind(), num=4),
        lambda kind: gsopt.constrained(loss, 4, kind(), 0.1),
    ):
        assert error(solve(Lasso).x, solve(penalties.GroupLasso).x) < 1e-4


def test_a_solver_gets_the_refit_history_status_and_derivatives(x64):
    def solve(b, **options):
        return gsopt.best_subset(losses.LeastSquares(A, b), 4, 2, method=Gradient(), **options)

    fit = solve(B, history=True)
    inverse = np.linalg.pinv(A[:, X != 0])
    assert fit.converged and error(fit.x[X != 0], inverse @ B) < 1e-8
    assert np.isfinite(fit.history["norm"]).sum() == fit.steps
    with pytest.warns(gsopt.ConvergenceWarning):
        assert solve(B, max_steps=1).status == Status.MAX_STEPS
    slopes = jax.vmap(jax.grad(lambda b: solve(b).x.sum()))(np.stack([B, 2 * B]))
    np.testing.assert_allclose(slopes, [inverse.sum(0)] * 2, atol=1e-6)


def test_a_solver_is_certified_by_gsopt_and_not_by_itself(x64):
    loss, lasso = losses.LeastSquares(A, B), penalties.GroupLasso(0.3)
    fits = gsopt.path(loss, 4, lasso, num=3, method=Gradient())
    assert error(fits.x, gsopt.path(loss, 4, lasso, num=3).x) < 1e-4
    with pytest.warns(gsopt.ConvergenceWarning):
        assert gsopt.penalized(loss, 4, lasso, method=Gradient(length=0.0)).status == Status.STALLED
    with pytest.raises(ValueError, match="Gradient cannot solve this problem"):
        gsopt.constrained(loss, 4, lasso, 0.1, method=Gradient())
