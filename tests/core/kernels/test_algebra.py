import numpy as np
import pytest

from risdfrc.kernels import algebra


def drawn(kind, *shape):
    parts = np.random.default_rng(shape).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


@pytest.mark.parametrize("kind", [float, complex])
def test_vector_operations_equal_numpy(kind):
    matrix = drawn(kind, 3, 5)
    left, right, target = matrix.copy()
    assert algebra.dot(left, right) == pytest.approx(left @ right)
    assert algebra.inner(left, right) == pytest.approx(np.vdot(left, right))
    assert algebra.norm(matrix) == pytest.approx(np.linalg.norm(matrix))
    algebra.add_scaled(target, 2.0, left)
    algebra.rescale(target, 3.0)
    assert target == pytest.approx(3 * (matrix[2] + 2 * left))
    algebra.copy_into(matrix[:, 1], right)
    assert (matrix[:, 1] == right[:3]).all()


@pytest.mark.parametrize("kind", [float, complex])
def test_solves_equal_numpy(kind):
    factor = drawn(kind, 4, 3)
    matrix = factor @ factor.conj().T
    right = drawn(kind, 4, 2)
    expected = np.linalg.solve(matrix + 0.5 * np.eye(4), right)
    vector = right[:, 0].copy()
    algebra.solve_shifted(matrix.copy(), 0.5, vector, 0)
    algebra.solve_columns(matrix, 0.5, right)
    assert vector == pytest.approx(expected[:, 0])
    assert right == pytest.approx(expected)


def test_inverse_and_log_determinant_equal_numpy():
    factor = drawn(float, 4, 6)
    matrix = factor @ factor.T
    inverse = matrix.copy()
    assert algebra.invert(inverse) == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert inverse == pytest.approx(np.linalg.inv(matrix))


@pytest.mark.parametrize("columns", [1, 3])
def test_products_equal_numpy(columns):
    left = drawn(complex, 2, 4)
    right = drawn(complex, 4, columns)
    out = np.ones((2, columns), complex)
    algebra.add_product(left, right, out)
    algebra.add_transposed_product(left.T.copy(), right, out)
    assert out == pytest.approx(1 + 2 * left @ right)
