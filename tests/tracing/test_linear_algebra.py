"""Linear algebra in a step has NumPy's and SciPy's values, and the derivatives of their differences."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy
import scipy.special
from numpy.linalg import cholesky, det, inv, qr, slogdet
from numpy.testing import assert_allclose
from recursions import assert_as_in_python, assert_gradient, data, of_arrays
from scipy import linalg, special
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import logsumexp

import fastest as fe

# A and B are any square matrices, C is positive definite, and v is a vector.
LARGE = [
    "A @ B, A @ v, v @ A, v @ v",
    "solve(A, v), solve(A, B[:, :2]), inv(A)",
    "det(A), *slogdet(A)",
    "cholesky(C), cholesky(C, upper=True)",
    "*qr(A), *qr(A[:, :2]), *qr(A[:2]), *qr(A[:, :2], 'complete'), qr(A, 'r')",
    "solve_triangular(C, v), solve_triangular(C, B[:, :2], lower=True, trans='C'), cho_solve(cho_factor(C), v)",
    "np.einsum('ij,jk,k->i', A, B, v), np.einsum('ij,ij', A, B), np.outer(v, v), np.trace(A)",
]
SMALL = [
    "A.dot(B), np.dot(v, A), np.vdot(v, v), np.inner(v, v), np.vecdot(A, B), np.matvec(A, v), np.vecmat(v, A)",
    "np.tensordot(A, B, 1), np.tensordot(A, B), np.linalg.multi_dot([A, B, v]), np.cross(v, A[0]), A.mT",
    "np.linalg.matrix_power(A, 3), np.linalg.matrix_power(A, -2), np.linalg.matrix_power(A, 0)",
    "np.linalg.matmul(A, B), np.linalg.outer(v, v), np.linalg.trace(A), np.linalg.diagonal(A)",
    "np.einsum('ii', A), np.einsum('ii->i', A), np.einsum('ij->ji', A), np.einsum('i,j', v, v), np.einsum('ij->', A)",
    "np.einsum('...j,j', A, v), np.einsum('ij,kl->ik', A, B), np.einsum('ij,j,ij->i', A, v, B, optimize=True)",
    "np.einsum('i,i', v, v), np.einsum('i,i,i', v, v, v), np.einsum('ij,k->k', A, v), np.einsum(A, [0, 1], v, [1])",
    "np.einsum('i,i,j->j', v, v, v), np.einsum('i,i,j,k', v, v, v, v), np.einsum(',i', v[0], v)",
    "np.kron(A, B[:2]), np.kron(np.eye(2), A), np.kron(v, v), A.trace(), np.trace(A, 1)",
    "np.block([[A, np.zeros((3, 1))], [v[None], np.ones((1, 1))]]), np.block([v, 1.0]), sla.block_diag(A, v[0], A)",
    "np.diag(v), np.diag(A), np.diag(v, 1), np.diagflat(v), A.diagonal(), np.tril(A), np.triu(A, 1)",
    "np.hstack([v, 1]), np.vstack([A, v]), np.column_stack([v, v]), np.r_[v[0], v[:-1]], np.c_[A, v], np.append(v, 2)",
    "np.tile(v, 2), np.repeat(v, 2), np.flip(A), np.roll(v, 1), np.delete(v, 1), np.insert(v, 0, v[1]), np.pad(v, 1)",
    "np.convolve(v, A[0]), np.correlate(v, A[0], 'full'), np.polyval(v, A[0, 0]), np.vander(v), np.cumprod(v)",
    "A.sum(), A.sum(0), A.prod(1), A.mean(axis=0, keepdims=True), A.var(), A.std(0, ddof=1), np.cumsum(A, 1)",
    "np.average(v, weights=abs(A[0])), np.cov(A), np.ptp(A.real), A.real.max(), A.real.min(0), np.median(A.real, 1)",
    "np.linalg.norm(v), np.linalg.norm(A), np.linalg.norm(A, axis=1), np.linalg.norm(v, 1), np.linalg.norm(v, np.inf)",
    "np.linalg.norm(A, 'fro'), np.linalg.norm(A, 1), np.linalg.vector_norm(v), sla.norm(v), sla.norm(A, axis=0)",
    "np.argmax(v.real), A.real.argmin(1), v[np.argmax(abs(v))], A[np.argmin(abs(v))], A[:, abs(v).argmax()]",
    "solve(np.stack([A, B]), v), solve(A, np.stack([B, C])), inv([A, B]), det([A, B]), np.stack([A, B]) @ C",
    "cholesky(np.stack([C, 2 * C])), *qr(np.stack([A, B])), *slogdet(np.stack([A, B]))",
    "solve(np.eye(3) + 1, v), solve(A, np.ones(3)), solve(B[:1, :1], v[:1]), slogdet(A).logabsdet, qr(A).R",
    "sla.solve(A, v), sla.solve(C, v, assume_a='pos'), sla.inv(A), sla.det(A), *sla.qr(A[:, :2])",
    "sla.solve(A, v, assume_a='sym'), sla.solve(C, v, True, assume_a='her'), sla.solve(A, v, assume_a='diagonal')",
    "sla.solve(A, v, assume_a='lower triangular'), sla.solve(A, v, assume_a='upper triangular')",
    "sla.cholesky(C), sla.cholesky(C, lower=True), cho_solve((cholesky(C), True), B, check_finite=False)",
    "solve_triangular(A, v, 1), solve_triangular(A, v, unit_diagonal=True), solve_triangular(a=A, b=v, trans='T')",
    "logsumexp(A.real), logsumexp(A.real, 1), logsumexp(v.real, b=abs(A[0])), special.softmax(A.real, 0)",
    "logsumexp([v[0].real, -np.inf]), logsumexp(A.real, axis=(0, 1), keepdims=True), special.log_softmax(v.real)",
]
CASES = [*((formula, 3) for formula in LARGE + SMALL), *((formula, 14) for formula in LARGE)]


def test_each_function_that_the_manual_lists_is_tried_here_or_beside():
    tests = Path(__file__).parents[1]
    manual = (tests.parent / "docs/tracing.md").read_text("utf-8")
    listed = " ".join(re.findall(r"^\| (?:matrices|statistics|`scipy.*`) \| `(.*)`", manual, re.MULTILINE)).split()
    others = [(tests / name).read_text("utf-8") for name in ("tracing/test_masks.py", "kernels/test_special.py")]
    assert len(listed) > 40
    assert set(listed) <= set(re.findall(r"\w+", " ".join(LARGE + SMALL + others)))


def function_of(formula):
    return eval(f"lambda A, B, C, v: ({formula},)", globals() | {"sla": linalg, "solve": np.linalg.solve})


def matrices(n, is_complex, count=3):
    A, B, v = (data(count, *shape, is_complex=is_complex, seed=i) for i, shape in enumerate([(n, n), (n, n), (n,)]))
    A[0, 0, 0] = 0  # it needs a pivot
    return {"A": A, "B": B, "C": B @ B.conj().swapaxes(1, 2) + np.eye(n), "v": v}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("formula", "n"), CASES)
def test_values(formula, n, is_complex):
    arrays = matrices(n, is_complex)
    arrays["A"][0, 0, 0] = "solve_triangular(A" in formula or "assume_a" in formula
    assert_as_in_python(*of_arrays(function_of(formula), **arrays), atol=1e-11)


@pytest.mark.parametrize(("n", "is_complex"), [(3, False), (3, True), (14, False)])
@pytest.mark.parametrize("formula", LARGE)
def test_derivatives(formula, n, is_complex):
    function = function_of(formula)

    def step(state, y, t, u, A, B, v):
        parts = [np.ravel(a) for a in function(A, B, B @ B.conj().T + np.eye(n), v)]
        return state, {"loglik": sum((a @ (np.cos(np.arange(len(a))) * (1 + 0.5j))).real for a in parts)}

    params = {name: a[1] for name, a in matrices(n, is_complex).items() if name != "C"}
    assert_gradient(fe.Recursion(step, (), params=params), np.zeros((1, 1)), step=1e-5)


@pytest.mark.parametrize("n", [3, 14])
def test_every_order_of_rows_is_solved_and_has_its_sign(n):
    rng = np.random.default_rng(0)
    A = np.array([rng.permutation(np.eye(n)) for _ in range(12)]) + 1e-20 * data(12, n, n)
    assert_as_in_python(*of_arrays(lambda A: (inv(A), det(A), *slogdet(A)), A=A))


@pytest.mark.parametrize("n", [3, 14])
def test_a_singular_matrix_has_a_determinant_and_factors_but_no_inverse(n):
    A = data(4, n, n)
    A[1, :, 0], A[2, 1], A[3] = 0, 0, 0
    assert_as_in_python(*of_arrays(lambda A: (det(A), *slogdet(A), qr(A).Q @ qr(A).R), A=A))
    model = fe.Recursion(lambda x, y, t, u, A: (x, {"mean": inv(A).ravel()}), (), params={"A": fe.per_trajectory(A)})
    with pytest.warns(RuntimeWarning, match="3 of 4 trajectories failed, first among them number 1"):
        found = model.filter([0.0]).mean[:, 0].reshape(A.shape)
    assert_allclose(found[0], inv(A[0]))
    assert not np.isfinite(found[1:]).all(axis=(1, 2)).any()


def test_a_step_can_catch_the_error_of_a_matrix_that_has_no_factor_or_no_inverse():
    def either(A):
        try:
            return cholesky(A)
        except np.linalg.LinAlgError:
            try:
                return inv(A)
            except np.linalg.LinAlgError:
                return -A

    assert_as_in_python(*of_arrays(either, A=np.array([[[2.0, 1], [1, 2]], [[1, 2], [2, 1]], [[1, 1], [1, 1]]])))


def imports_inside(C, v):
    import scipy.linalg
    import scipy.special as sp
    from scipy import linalg
    from scipy.special import logsumexp

    return scipy.linalg.solve_triangular(C, v), linalg.cho_solve((C, True), v), logsumexp(v), sp.logsumexp(v)


def by_default(C, v, solve=solve_triangular, *, total=logsumexp):
    return solve(C, v), total(v)


def closed_over(solve, module):
    return lambda C, v: (solve(C, v), module.logsumexp(v))


@pytest.mark.parametrize(
    "function",
    [
        lambda C, v: (scipy.linalg.solve_triangular(C, v), scipy.special.logsumexp(v), scipy.special.erf(v)),
        lambda C, v: (linalg.solve_triangular(C, v), special.logsumexp(v), special.ndtr(v[0]), special.expit([v[0]])),
        imports_inside,
        by_default,
        closed_over(solve_triangular, special),
    ],
)
def test_scipy_is_traced_however_it_is_imported(function):
    arrays = matrices(3, False)
    assert_as_in_python(*of_arrays(function, C=arrays["C"], v=arrays["v"]))


def test_a_nonlinear_model_takes_the_same_functions():
    def h(x, t, u):
        C = np.outer(x, x) + np.eye(2)
        return slogdet(C)[1] + cho_solve(cho_factor(C), x)[0] + qr(C).R[0, 1] + logsumexp(x) + special.gammaln(x[0])

    x0 = np.array([1.5, -0.5])
    J = np.array([(h(x0 + d, 0, None) - h(x0 - d, 0, None)) / 2e-6 for d in 1e-6 * np.eye(2)])
    found = fe.Nonlinear(lambda x, t, u: x, h, np.eye(2), 1.0, x0=x0, P0=np.eye(2)).filter([2.0]).mean[0]
    assert_allclose(found, x0 + J * (2 - h(x0, 0, None)) / (J @ J + 1), rtol=1e-8)
