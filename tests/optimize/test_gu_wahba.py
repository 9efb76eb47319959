"""Tables 1 and 2 of Gu and Wahba (1988), to the printed digits."""

import numpy as np
import pytest

from ssanova import SSANOVA, datasets
from ssanova._optimize.gu_wahba import modified_cholesky_shift

TABLE_1 = [
    (1.50409, 0.291176),
    (1.50180, 0.232195),
    (1.45412, 0.273181),
    (1.41040, 0.243224),
    (1.40893, 0.234954),
    (1.40893, 0.234726),
]
TABLE_2 = [(1.40266, 0.376505), (1.31241, 0.303801), (1.29839, 0.291201), (1.29585, 0.285957)]


def smooths(count, m):
    return " + ".join(f"s(x{i + 1}, m={m}, domain=(0, 1))" for i in range(count))


@pytest.mark.parametrize(
    "terms, data, tol, table",
    [
        (smooths(4, 2), datasets.load_additive(), None, TABLE_1),
        (f"({smooths(3, 1)})**2", datasets.load_interaction(), 1e-3, TABLE_2),
    ],
    ids=["table 1", "table 2"],
)
def test_every_row(terms, data, tol, table):
    model, rows = SSANOVA(f"y ~ {terms}", data), []

    def record(step):
        rows.append((round(step.score, 5), round(np.mean((step.fitted - data.truth) ** 2), 6)))

    published = model.fit("gcv", algorithm="gu-wahba", tol=tol, callback=record)
    assert rows == table
    assert model.fit("gcv").score <= published.score * (1 + 1e-9)


def test_the_linear_additive_model():
    model = SSANOVA(f"y ~ {smooths(4, 1)}", datasets.load_additive())
    published = model.fit("gcv", algorithm="gu-wahba")
    assert published.history.score.round(5).iloc[[0, -1]].tolist() == [1.79127, 1.74504]
    assert model.fit("gcv").score <= published.score * (1 + 1e-9)


def test_modified_cholesky_on_the_example_of_gill_murray_and_wright():
    H = np.array([[1, 1, 2], [1, 1 + 1e-20, 3], [2, 3, 1.0]])
    np.testing.assert_allclose(modified_cholesky_shift(H), [2.771, 5.016, 2.243], atol=1e-3)
    assert not modified_cholesky_shift(H @ H + np.eye(3)).any()
