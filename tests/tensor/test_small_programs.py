"""Training programs as people write them for complex tensors.

Each is given a way to make tensors. It runs on quaternions as it stands, and must take the same
steps as its twin, which is written out for plain ``(..., 4)`` tensors without the package.
"""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations

import torchquat as tq


def draw(*shape):
    return torch.randn(*shape, 4, dtype=torch.float64) / 2


def mul(p, q):
    p, q = torch.broadcast_tensors(p, q)
    (a, u), (b, v) = p.split([1, 3], -1), q.split([1, 3], -1)
    return torch.cat((a * b - (u * v).sum(-1, True), a * v + b * u + u.cross(v, dim=-1)), -1)


def mm(A, B):
    return mul(A[..., None, :], B[..., None, :, :, :]).sum(-3)


def conj(q):
    return torch.cat((q[..., :1], -q[..., 1:]), -1)


def turn(angle):
    return F.pad(torch.stack((angle.cos(), angle.sin()), -1), (0, 2))


def dft(n, sign=-1):
    steps = torch.arange(n, dtype=torch.float64)
    return turn(sign * 2 * torch.pi * steps[:, None] * steps / n)


def minimize(loss, parameters, optimizer=torch.optim.Adam, clip=None):
    optimizer = optimizer(parameters, lr=0.05)

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        if clip:
            nn.utils.clip_grad_norm_(parameters, clip)
        return value

    return torch.stack([optimizer.step(closure).detach() for _ in range(6)])


def fourier_operator(make):
    weight, x, y = nn.Parameter(make(2, 3, 4)), make(5, 2, 8), make(5, 3, 8)

    def loss():
        modes = torch.fft.fft(x)
        mixed = modes.new_zeros(5, 3, 8)
        mixed[..., :4] = torch.einsum("bik,iok->bok", modes[..., :4], weight)
        return (torch.fft.ifft(mixed) - y).abs().square().mean()

    return minimize(loss, [weight])


def plain_fourier_operator():
    weight, x, y = nn.Parameter(draw(2, 3, 4)), draw(5, 2, 8), draw(5, 3, 8)

    def loss():
        modes = mul(dft(8)[:4], x[:, :, None]).sum(-2)
        mixed = mul(modes[:, :, None], weight).sum(1)
        back = mul(dft(8, 1)[:, :4], mixed[:, :, None]).sum(-2) / 8
        return (back - y).square().sum(-1).mean()

    return minimize(loss, [weight])


HEADS, RELATIONS, TAILS = torch.tensor([[0, 1, 2, 3], [0, 1, 1, 0], [1, 2, 4, 0]])


def knowledge_graph(make):
    entities = nn.Embedding.from_pretrained(make(5, 3), freeze=False)
    relations = nn.Embedding.from_pretrained(make(2, 3), freeze=False)

    def loss():
        turned = entities(HEADS) * relations(RELATIONS).sgn()
        return F.cross_entropy((turned @ entities.weight.mH).real, TAILS)

    return minimize(loss, [entities.weight, relations.weight], torch.optim.Adagrad)


def plain_knowledge_graph():
    entities, relations = nn.Parameter(draw(5, 3)), nn.Parameter(draw(2, 3))

    def loss():
        turned = mul(entities[HEADS], F.normalize(relations[RELATIONS], dim=-1))
        return F.cross_entropy(turned.flatten(1) @ entities.flatten(1).T, TAILS)

    return minimize(loss, [entities, relations], torch.optim.Adagrad)


def gated_recurrence(make):
    gate, update, xs = nn.Parameter(make(3, 5)), nn.Parameter(make(3, 5)), make(4, 6, 2)

    def loss():
        state = xs.new_zeros(6, 3)
        for x in xs:
            both = torch.cat((state, x), -1)
            new = F.linear(both, update)
            share = torch.sigmoid(F.linear(both, gate).real)
            state = (1 - share) * state + share * new.sgn() * new.abs().tanh()
        return (state[:, :2] - xs[0]).abs().mean()

    return minimize(loss, [gate, update], torch.optim.RMSprop, clip=0.05)


def plain_gated_recurrence():
    gate, update, xs = nn.Parameter(draw(3, 5)), nn.Parameter(draw(3, 5)), draw(4, 6, 2)

    def loss():
        state = xs.new_zeros(6, 3, 4)
        for x in xs:
            both = torch.cat((state, x), 1)
            new = mm(both, update.transpose(0, 1))
            share, size = mm(both, gate.transpose(0, 1))[..., :1].sigmoid(), new.norm(2, -1, True)
            state = (1 - share) * state + share * new / size * size.tanh()
        return (state[:, :2] - xs[0]).norm(2, -1).mean()

    return minimize(loss, [gate, update], torch.optim.RMSprop, clip=0.05)


ANGLES = torch.outer(torch.arange(5.0), torch.tensor([1, 0.3, 0.1])).double()


def rotary_attention(make):
    weights, x = nn.Parameter(make(3, 3, 3)), make(5, 3)

    def loss():
        queries, keys, values = x @ weights
        phases = torch.polar(torch.ones_like(ANGLES), ANGLES)
        pairs = [torch.view_as_real(each * phases).flatten(-2) for each in (queries, keys)]
        return torch.dist((pairs[0] @ pairs[1].T).softmax(-1) @ values, x.flip(0))

    return minimize(loss, [weights], torch.optim.AdamW)


def plain_rotary_attention():
    weights, x = nn.Parameter(draw(3, 3, 3)), draw(5, 3)

    def loss():
        queries, keys, values = mm(x, weights)
        pairs = [mul(each, turn(ANGLES)).flatten(-2) for each in (queries, keys)]
        mixed = (pairs[0] @ pairs[1].T).softmax(-1) @ values.flatten(1)
        return torch.dist(mixed, x.flip(0).flatten(1))

    return minimize(loss, [weights], torch.optim.AdamW)


def unitary_layer(make):
    layer = nn.Linear(3, 3, bias=False)
    layer.weight, x, y = nn.Parameter(make(3, 3)), make(6, 3), make(6, 3)
    parametrizations.orthogonal(layer, use_trivialization=False)
    return minimize(lambda: torch.dist(layer(x), y), list(layer.parameters()), torch.optim.SGD)


def plain_unitary_layer():
    free, x, y = nn.Parameter(draw(3, 3)), draw(6, 3), draw(6, 3)

    def loss():
        lower = free * torch.ones(3, 3).tril()[..., None]
        skew = lower - conj(lower).transpose(0, 1)
        weight = term = F.pad(torch.eye(3, dtype=torch.float64)[..., None], (0, 3))
        for order in range(1, 50):
            term = mm(term, skew) / order
            weight = weight + term
        return torch.dist(mm(x, weight.transpose(0, 1)), y)

    return minimize(loss, [free], torch.optim.SGD)


def phase_retrieval(make, optimizer):
    A, truth, x = make(24, 2), make(2), make(2).requires_grad_()
    measured = (A @ truth).abs()
    return minimize(lambda: F.mse_loss((A @ x).abs(), measured), [x], optimizer)


def plain_phase_retrieval(optimizer):
    A, truth, x = draw(24, 2), draw(2), draw(2).requires_grad_()
    measured = mul(A, truth).sum(1).norm(2, -1)
    return minimize(lambda: F.mse_loss(mul(A, x).sum(1).norm(2, -1), measured), [x], optimizer)


@pytest.mark.parametrize(
    ("program", "twin", "arguments"),
    [
        (fourier_operator, plain_fourier_operator, ()),
        (knowledge_graph, plain_knowledge_graph, ()),
        (gated_recurrence, plain_gated_recurrence, ()),
        (rotary_attention, plain_rotary_attention, ()),
        (unitary_layer, plain_unitary_layer, ()),
        (phase_retrieval, plain_phase_retrieval, (torch.optim.Adam,)),
        (
            phase_retrieval,
            plain_phase_retrieval,
            (functools.partial(torch.optim.LBFGS, max_iter=3),),
        ),
    ],
)
def test_a_program_trains_as_its_plain_twin(program, twin, arguments):
    def make(*shape):
        if not seeded:  # only now, since making a module draws numbers too
            seeded.append(torch.manual_seed(0))
        return tq.QuaternionTensor(draw(*shape))

    seeded = []
    losses = program(make, *arguments)
    torch.manual_seed(0)
    torch.testing.assert_close(losses, twin(*arguments), rtol=1e-9, atol=0)
    assert losses[-1] < losses[0]
