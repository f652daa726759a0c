"""What every method promises, on ordinary and on awkward input.

The tests reuse a few shapes, so that each method compiles only a few times.
"""

from dataclasses import dataclass, replace
from typing import Any

import chex
import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import gsopt
from gsopt import Status, losses, penalties, solvers
from tests.support import (
    assert_lowers,
    compilations,
    error,
    exhaustive,
    instance,
    least_squares,
    minimise,
    quietly,
    support_of,
)

A, B, X = instance(dtype=np.float32)
M, N = A.shape
#: Strings in no order: one large group, groups of four, and singletons.
LABELS = np.array(
    [f"g{k * 7 % 97}" for k in [0] * 12 + [*np.repeat(range(1, 25), 4), *range(25, 37)]]
)


@dataclass
class Case:
    kind: str
    method: Any
    penalty: Any = penalties.GroupLasso

    @property
    def usual(self):
        """The s, lam or budget that suits the instances here."""
        return {"best_subset": 3, "penalized": 0.05, "constrained": 0.005}[self.kind]

    def solve(self, A, b, setting=None, groups=4, weights=None, loss=losses.LeastSquares, **rest):
        setting = self.usual if setting is None else setting
        fit = loss(A, b, **{k: rest.pop(k) for k in ("sample_weight", "intercept") if k in rest})
        if self.kind == "best_subset":
            arguments = [setting]
        elif self.kind == "penalized":
            arguments = [self.penalty(setting, weights=weights)]
        else:
            arguments = [self.penalty(weights=weights), setting]
        return getattr(gsopt, self.kind)(fit, groups, *arguments, method=self.method, **rest)

    def general(self, A, b, setting=None, groups=LABELS, weights=None, sample_weight=None):
        """With everything optional switched on."""
        weights = np.ones(37) if weights is None else weights
        sample_weight = np.ones(M) if sample_weight is None else sample_weight
        setting = 5 if setting is None and self.kind == "best_subset" else setting
        A, b = np.float64(A), np.float64(b)
        return self.solve(
            A, b, setting, groups, weights, sample_weight=sample_weight, intercept=True
        )


def trimmed(lam=1.0, weights=None):
    return penalties.GroupTrimmed(lam, s=1, weights=weights)


SUBSET = ("HIWT", "AMP", "VAMP", "LocalSearch", "OMP", "HTP", "GPDASC")
CASES = {kind: Case(kind, None) for kind in ("best_subset", "penalized", "constrained")}
CASES |= {name: Case("best_subset", getattr(solvers, name)()) for name in SUBSET}
CASES |= {name: Case("penalized", getattr(solvers, name)()) for name in ("PGM", "IRL1", "InISSAPL")}
CASES |= {name: Case("constrained", getattr(solvers, name)()) for name in ("GIR", "SPA")}
CASES["shrinking"] = Case("penalized", solvers.InISSAPL(inner="working_set"))
CASES["LocalSearch"].method = solvers.LocalSearch(rivals=8, patience=4)
for name in ("IRL1", "InISSAPL", "shrinking", "GIR", "SPA"):  # these are made for concave penalties
    CASES[name].penalty = penalties.GroupLq
CASES["IWT"] = Case("penalized", solvers.IWT(), trimmed)


def each(*kinds, but=()):
    chosen = [name for name, case in CASES.items() if case.kind in (kinds or [case.kind])]
    cases = [
        pytest.param(CASES[name], id=name, marks=pytest.mark.xdist_group(name))
        for name in chosen
        if name not in but
    ]
    return pytest.mark.parametrize("case", cases)


def test_every_solver_has_a_case():
    elsewhere = {"Auto", "BranchAndBound"}  # in tests/defaults and tests/problems/test_proofs.py
    assert set(solvers.__all__) - set(CASES) == {"Problem", "Solver", "State"} | elsewhere


@each()
def test_recovers_the_signal(case):
    fit = case.solve(A, B)
    assert fit.converged
    assert fit.x.dtype == np.float32
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(fit))
    assert error(fit.x, X) < 0.05
    assert np.array_equal(fit.support, support_of(fit.x))
    assert fit.support[support_of(X)].all()


@each()
def test_vmap_agrees_with_eager_and_a_bad_problem_harms_no_other(case):
    other, other_b, _ = instance(1, s=2, dtype=np.float32)
    settings = np.array([case.usual, 2 if case.kind == "best_subset" else 2 * case.usual] * 2)
    settings[3] = -np.inf if case.kind == "constrained" else -1 if case.kind == "penalized" else 31
    bs = np.stack([B, other_b, B * np.nan, B])
    batch = jax.jit(jax.vmap(case.solve))(np.stack([A, other, A, A]), bs, settings)
    assert batch.status.tolist() == [0, 0, Status.NONFINITE, Status.INVALID]
    assert batch.steps[2] == 0
    for place, matrix in enumerate([A, other]):
        alone = case.solve(matrix, bs[place], settings[place])
        assert error(batch.x[place], alone.x) < 2e-3
        chex.assert_trees_all_close(batch.objective[place], alone.objective, rtol=1e-3)


@each()
def test_lowers_for_accelerators(case):
    assert_lowers(case.solve, A, B)


@each()
def test_dtype_follows_the_input(case, x64):
    shapes = jax.eval_shape(case.solve, A, B)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"float32", "int32", "bool"}
    assert case.general(A, B).x.dtype == np.float64


@each()
def test_new_values_and_containers_do_not_recompile(case):
    expected = case.solve(A, B).x
    with quietly():
        # Problems with no clear answer compile the default's later stages, which depend on s.
        for factor in (1, 2, 3) if case.method is None else (1,):
            case.solve(A, np.roll(B, 1), factor * case.usual)
    with compilations() as compiled, quietly():
        for form in (np.float64, pd.DataFrame, np.ndarray.tolist):
            assert np.array_equal(case.solve(form(A), form(B[:, None])).x, expected)
        assert np.isfinite(case.solve(np.int32(10 * A), np.int32(10 * B), max_steps=50).objective)
        for seed in range(50):
            setting = case.usual * (1 + seed % 3)
            case.solve(*instance(seed)[:2], setting, tol=0.01 + seed / 1e4, max_steps=seed)
    assert not compiled


@each()
def test_nonfinite_data_is_named(case):
    with pytest.raises(ValueError, match="^A holds NaN"):
        case.solve(np.where(A > 0.3, np.nan, A), B)
    with pytest.raises(ValueError, match="^b holds NaN or inf"):
        case.solve(A, np.where(B > 0, np.inf, B))


@each()
def test_nothing_to_fit(case):
    fit = case.solve(A, 0 * B)
    assert fit.converged and fit.steps == 0 and not np.any(fit.x)


@each()
def test_constant_b_is_all_intercept(case, x64):
    fit = case.general(A, np.full(M, 0.7))
    assert fit.converged and fit.steps == 0 and not np.any(fit.x)
    assert fit.intercept == pytest.approx(0.7)


@each()
@pytest.mark.parametrize(("a", "b"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_rescaling_rescales_the_answer(case, a, b):
    q = getattr(case.penalty(), "q", 1)
    factor = {"best_subset": 1, "penalized": a**q * b ** (2 - q), "constrained": b * b}[case.kind]
    fit, plain = case.solve(a * A, b * B, factor * case.usual), case.solve(A, B)
    assert fit.converged
    assert np.array_equal(fit.support, plain.support)
    assert error(fit.x * a / b, plain.x) < 2e-3


@each()
def test_permuting_columns_and_labels_permutes_the_answer(case, x64):
    order = np.random.default_rng(0).permutation(N)
    fit, plain = case.general(A[:, order], B, groups=LABELS[order]), case.general(A, B)
    assert np.array_equal(fit.support, plain.support)
    assert error(fit.x, plain.x[order]) < 1e-3


@each()
def test_degenerate_columns(case, x64):
    odd = A.copy()
    odd[:, 12:16] = 0  # a whole group
    odd[:, 16], odd[:, 17], odd[:, 19] = 0, 0.3, odd[:, 18]
    odd[:, 20:24] = np.eye(4)[np.arange(M) % 4]
    x = np.where(np.isin(range(N), range(16, 24)), np.arange(N) / 10 - 3, 0)
    fit = case.general(odd, odd @ x + (B - A @ X) + 1)
    assert fit.converged
    assert not np.any(fit.x[12:18])
    assert error(odd @ fit.x + fit.intercept, odd @ x + 1) < 0.05


@each()
def test_one_column_in_one_group(case):
    setting = 1 if case.kind == "best_subset" else 1e-4
    fit = case.solve([[1.0], [2.0], [0.0]], [2.0, 4.0, 0.0], setting, groups=1)
    assert fit.converged
    assert fit.x.tolist() == pytest.approx([2.0], abs=0.01)


@each()
def test_integer_weights_repeat_rows(case, x64):
    counts = np.resize([2, 1, 0, 1, 1, 1], M)
    weighted = case.general(A, B, sample_weight=counts)
    repeated = case.general(A.repeat(counts, 0), B.repeat(counts))
    assert error(weighted.x, repeated.x) < 1e-3
    assert weighted.objective == pytest.approx(float(repeated.objective), rel=1e-3)


@each(but=["VAMP", "IWT"])
def test_complex_answers_rotate_with_b(case):
    matrix, truth = A + 1j * instance(1, dtype=np.float32)[0], X * np.exp(1j * np.arange(N))
    b = np.complex64(matrix @ truth + (B - A @ X))
    fit, turned = case.solve(matrix, b), case.solve(matrix, np.complex64(np.exp(0.7j) * b))
    assert error(fit.x, truth) < 0.05
    assert error(turned.x, np.exp(0.7j) * fit.x) < 2e-3
    assert fit.objective.dtype == np.float32
    assert turned.objective == pytest.approx(float(fit.objective), rel=1e-3)


@each()
def test_failure_is_never_called_convergence(case):
    with pytest.warns(gsopt.ConvergenceWarning, match="ran out of steps"):
        assert case.solve(A, B, max_steps=0).status == Status.MAX_STEPS
    with pytest.warns(gsopt.ConvergenceWarning):
        fit = case.solve(A, B, tol=1e-30, max_steps=3000)
    assert fit.status in (Status.STALLED, Status.MAX_STEPS)
    assert error(fit.x, X) < 0.05


@each()
def test_overlap_is_refused(case):
    with pytest.raises(ValueError, match="index 3 appears twice.*Overlapping"):
        case.solve(A, B, groups=[[0, 1, 2, 3], list(range(3, N))])


@each("best_subset")
def test_extreme_counts(case):
    assert not np.any(case.solve(A, B, 0).x)
    for s in (20, 30):  # more columns than rows, and then all of them
        fit = case.solve(A, B, s)
        assert fit.converged
        assert fit.support.sum() <= s
        assert error(A @ fit.x, B) < 1e-4


@each("best_subset")
def test_subset_is_blind_to_column_scales(case):
    scales = np.float32(np.random.default_rng(0).permutation(np.geomspace(1, 1e3, N)))
    fit = case.solve(A * scales, B)
    assert np.array_equal(fit.support, support_of(X))
    assert fit.objective == pytest.approx(least_squares(A[:, X != 0], B), rel=1e-3)


@each("best_subset")
def test_ties_give_exactly_s_groups(case):
    identity = np.eye(M, N, dtype=np.float32)
    fit = case.solve(identity, np.ones(M))
    assert fit.support.sum() == 3
    assert np.array_equal(fit.x, case.solve(identity, np.ones(M)).x)


@each("best_subset")
def test_one_group_is_the_exhaustive_one(case, x64):
    b = A[:, 12:16] @ [1, 2, 3, 4] + (B - A @ X)
    assert case.general(A, b, 1).objective == pytest.approx(exhaustive(A, b, LABELS, 1))


@each("penalized", "constrained")
def test_weights_free_and_exclude_groups(case, x64):
    names = list(gsopt.Groups(LABELS).labels)
    used, idle = names.index(LABELS[np.argmax(X != 0)]), names.index(LABELS[-1])
    weights = np.ones(37)
    weights[[used, idle]] = np.inf, 0
    fit = case.general(A, B, 4 * case.usual, weights=weights)
    assert fit.converged and np.isfinite(fit.objective)
    assert not fit.support[used] and fit.support[idle]
    assert abs(A[:, -1] @ (A @ fit.x + fit.intercept - B)) < 1e-3


@each("penalized")
def test_extreme_lams(case):
    assert case.solve(A, B, 100.0).support.sum() == (case.penalty is trimmed)
    case = case if case.penalty is trimmed else replace(case, penalty=penalties.GroupLasso)
    assert error(A @ case.solve(A, B, 0.0).x, B) < 5e-3
    lam_max = np.linalg.norm((B @ A).reshape(-1, 4), axis=1).max()
    assert case.solve(A, B, 1.001 * lam_max).support.sum() == (case.penalty is trimmed)


@each("penalized", "constrained", but=["IWT"])
def test_columns_of_many_scales_reach_the_optimum(case, x64):
    case = replace(case, penalty=penalties.GroupLasso)
    scaled = np.float64(A) * np.random.default_rng(0).permutation(np.geomspace(1, 1e3, N))
    x, setting = cp.Variable(N), 30.0 if case.kind == "penalized" else 0.5
    loss = cp.sum_squares(scaled @ x + cp.Variable() - B) / 2
    cost = sum(cp.norm(x[np.flatnonzero(name == LABELS)]) for name in set(LABELS))
    best = (
        minimise(loss + setting * cost)
        if case.kind == "penalized"
        else minimise(cost, loss <= setting)
    )
    assert case.general(scaled, B, setting).objective == pytest.approx(best, rel=1e-3)


@each("constrained")
def test_extreme_budgets(case):
    assert not np.any(case.solve(A, B, 0.501 * B @ B).x)
    thin = np.float32(A[:, :8] @ np.random.default_rng(0).normal(size=(8, N)))
    floor = least_squares(A[:, :8], B)
    # So close to the least loss, float32 resolves SPA's ramp to only a few percent.
    tight = floor * (1.002 if case.method is None else 1.05)
    met = case.solve(thin, B, tight, tol=0.05 if case is CASES["SPA"] else None)
    assert met.converged and np.sum((thin @ met.x - B) ** 2) / 2 <= tight
    for share in (0.9, 0.99):
        with pytest.warns(gsopt.ConvergenceWarning, match="does not come down to the budget"):
            assert case.solve(thin, B, share * floor).status == Status.INFEASIBLE


@each(but=["AMP", "VAMP", "InISSAPL", "shrinking", "GIR"])
def test_label_codings_and_separable_classes(case):
    setting = {"best_subset": 1, "penalized": 0.5, "constrained": 30.0}[case.kind]
    labels = B + np.random.default_rng(0).normal(size=M) > 0
    fits = [
        case.solve(A, coded, setting, loss=losses.Logistic, intercept=True)
        for coded in (labels, 1 * labels, 2.0 * labels - 1)
    ]
    assert fits[0].converged
    chex.assert_trees_all_equal(*fits)
    with quietly():
        apart = case.solve(A, A[:, 0] > 0, setting, loss=losses.Logistic, intercept=True)
    assert np.isfinite(apart.x).all()
    unpenalised = case.kind == "best_subset" or case.penalty is trimmed
    assert apart.status == (Status.UNBOUNDED if unpenalised else Status.CONVERGED)
