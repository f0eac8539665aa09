"""The PyTorch layer. `make test-torch` installs PyTorch and runs this file."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import mvi_cvx as mvi
from mvi_cvx.markets import Firm, LinearDemand, Market
from mvi_cvx.torch import EquilibriumLayer

SKEW = np.array([[2.0, 1, 0], [-1, 1.5, 0.5], [0.3, -0.5, 1]])


def tensor(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def on_a_polyhedron():
    x, M, q = cp.Variable(3, nonneg=True), cp.Parameter((3, 3)), cp.Parameter(3)
    limit = cp.sum(x) <= 1.5
    problem = mvi.Problem(x, M @ x - q, constraints=[limit])
    return problem, [M, q], [x, limit], [SKEW, [3.0, -1, 2]]


def on_a_ball():
    x, q, radius = cp.Variable(3), cp.Parameter(3), cp.Parameter(pos=True)
    problem = mvi.Problem(x, SKEW @ x + x**3 - q, cp.norm1(x) / 2, [cp.norm(x) <= radius])
    return problem, [q, radius], [x, radius * x[0]], [[3.0, -1, 2], 0.7]


def semidefinite():
    X, P = cp.Variable((2, 2), PSD=True), cp.Parameter((2, 2), symmetric=True)
    return mvi.Problem(X, X - P), [P], [X], [[[1.0, 2], [2, -1]]]


def through_a_function():
    x, q = cp.Variable(3, nonneg=True), cp.Parameter(3)
    return mvi.Problem(x, lambda v: SKEW @ v - np.tanh(q.value)), [q], [x], [[1.0, -1, 0.5]]


def a_game():
    q, price, cost = [cp.Variable(nonneg=True) for _ in "ab"], cp.Variable(), cp.Parameter(2)
    firms = [mvi.Player(x, cp.Maximize((price - cost[i]) * x - x**2)) for i, x in enumerate(q)]
    return mvi.Game(firms, states={price: sum(q) == 100 - price}), [cost], [*q, price], [[10.0, 20]]


def a_market():
    tax = cp.Parameter()
    market = Market([Firm("a", 10), Firm("b", 14, capacity=20)], LinearDemand(100, 1), tax=tax)
    return market, [tax], [market.expression("prices"), market.expression("profits")], [2.0]


@pytest.mark.parametrize(
    "build", [on_a_polyhedron, on_a_ball, semidefinite, through_a_function, a_game, a_market]
)
def test_gradcheck(build):
    *declaration, values = build()
    assert torch.autograd.gradcheck(EquilibriumLayer(*declaration), tuple(map(tensor, values)))
    assert all(parameter.value is None for parameter in declaration[1])


def test_a_batch_shares_the_other_tensors():
    *declaration, (M, q) = on_a_polyhedron()
    layer, batch = EquilibriumLayer(*declaration), tensor([q, [1.0, 2, 0.3], [0.2, -1, 0.1]])
    x, multiplier = layer(tensor(M), batch)
    assert x.shape == (3, 3) and multiplier.shape == (3,)
    for member, row in zip(batch, x, strict=True):
        assert torch.allclose(layer(tensor(M), member)[0], row)
    assert torch.autograd.gradcheck(layer, (tensor(M), batch))


def test_float32_tensors_and_a_relu_at_its_kink():
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(3)
    given = tensor([1.5, -2, 0], torch.float32)
    (found,) = EquilibriumLayer(mvi.Problem(x, x - p), [p], [x])(given)
    found.sum().backward()
    assert found.dtype == given.grad.dtype == torch.float32
    assert found.tolist() == [1.5, 0, 0] and given.grad.tolist() == pytest.approx([1, 0, 1])


def test_the_backward_pass_uses_the_values_of_its_forward_pass():
    x, p, slope = cp.Variable(), cp.Parameter(), cp.Parameter(value=2.0)
    layer = EquilibriumLayer(mvi.Problem(x, slope * x - p**2), [p], [x])
    first, second = tensor(3.0), tensor(5.0)
    total = layer(first)[0]
    slope.value = 4.0
    total = total + layer(second)[0]
    total.backward()
    assert [first.grad, second.grad] == pytest.approx([3, 2.5]) and slope.value == 4


def test_training_recovers_costs():
    market, (cost,), outputs, _ = a_game()
    layer, guess = EquilibriumLayer(market, [cost], outputs[:2]), tensor([0.0, 0.0])
    observed = torch.stack(layer(tensor([10.0, 20]))).detach()
    optimiser = torch.optim.LBFGS([guess], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        misfit = (torch.stack(layer(guess)) - observed).square().sum()
        misfit.backward()
        return misfit

    optimiser.step(loss)
    assert guess.tolist() == pytest.approx([10, 20], abs=1e-3)


def test_bad_input_is_named():
    x, floor = cp.Variable(2), cp.Parameter(2, nonneg=True, name="floor")
    layer = EquilibriumLayer(mvi.Problem(x, x, None, [x >= floor, x <= 1]), [floor], [x])
    for values, words in [
        ((), "takes 1 tensors"),
        ((np.ones(2),), "real tensor"),
        ((torch.ones(3),), "has shape"),
        ((tensor([[0.0, 0], [0, -1]]),), r"floor\[1\] is -1 in member 1"),
        ((tensor([np.nan, 0]),), r"floor\[0\] is nan"),
    ]:
        with pytest.raises(mvi.ModelError, match=words):
            layer(*values)
    with pytest.raises(mvi.SensitivityError, match=r"member 1 .*infeasible"):
        layer(tensor([[0.0, 0], [0, 2]]))
    assert floor.value is None and x.value is None
