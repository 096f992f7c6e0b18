from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchquat as tq
from tests.processes import run_on_ranks
from tests.reference import distance, moduli, phi, quaternions
from tests.samples import randn, with_singular_values

SELECTORS = {"maxvol": {}, "rect_maxvol": {"tau": 0.8}}


def cases():
    """Each matrix, and how many of its rows each of three ranks holds."""
    torch.manual_seed(0)
    low_rank, local_rank = randn(90, 3) @ randn(3, 6), randn(90, 6)
    local_rank[:45, 3:], local_rank[45:, :3] = 0, 0
    return {
        "even": (randn(300, 8), [100, 100, 100]),
        "uneven": (randn(200, 6), [2, 0, 198]),
        "first_empty": (randn(7, 6), [0, 4, 3]),
        "low_rank": (low_rank, [30, 59, 1]),
        "rank_split_among_shards": (local_rank, [45, 45, 0]),
        "zero": (0 * low_rank, [1, 0, 89]),
        "same_on_each_rank": (randn(20, 4).repeat(3, 1), [20, 20, 20]),
        "tiny_float32": (randn(100, 5, dtype=torch.float32) * 1e-25, [50, 25, 25]),
        "ill_conditioned": (
            quaternions(with_singular_values(np.logspace(0, -12, 6), 80, 6)),
            [9, 31, 40],
        ),
        "batch": (torch.stack((low_rank, local_rank, randn(90, 6))), [10, 0, 80]),
    }


def failures(rank):
    good = randn(10, 3)
    bad_shards = [good * torch.nan, good.components, randn(10, 4), good.float()]
    calls = [lambda s=s: tq.distributed.maxvol(s if rank == 1 else good) for s in bad_shards]
    calls.append(lambda: tq.distributed.rect_maxvol(good, tau=-1 if rank == 2 else 1))
    calls.append(lambda: tq.distributed.rect_maxvol(good[: rank // 2]))
    messages = []
    for call in calls:
        with pytest.raises((TypeError, ValueError)) as caught:
            call()
        messages.append(str(caught.value))
    return messages


def work(rank):
    results = {"failures": failures(rank)}
    for name, (A, counts) in cases().items():
        shard = A.split(counts, -2)[rank]
        for selector, options in SELECTORS.items():
            results[name, selector] = getattr(tq.distributed, selector)(shard, **options)
    pair = dist.new_group([0, 2])
    try:
        results["pair"] = tq.distributed.maxvol(randn(5, 2), group=pair).converged
    except ValueError as error:
        results["pair"] = str(error)
    torch.manual_seed(rank)
    with (
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
    ):
        tq.distributed.rect_maxvol(randn(500, 16))
        assert tq.distributed.maxvol(randn(500, 16), eps=0).swaps > 0
    results["traffic"] = (
        max(call.args[0].numel() for call in reduce.call_args_list),
        gather.call_count,
    )
    results["budget"] = tq.distributed.rect_maxvol(randn(50, 4), tau=0.1, max_rows=6)
    return results


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_on_ranks(3, tmp_path_factory.mktemp("ranks"), work)


pytestmark = pytest.mark.xdist_group("ranks")


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("name", cases())
def test_global_indices_meet_the_local_bounds(ranks, name, selector):
    A, results = cases()[name][0], [rank[name, selector] for rank in ranks]
    first, eps = results[0], torch.finfo(A.dtype).eps
    assert all(
        torch.equal(result.rows, first.rows) and result.converged.all() for result in results
    )
    assert torch.equal(first.rank, tq.maxvol(A).rank)
    coefficients = torch.cat([result.coefficients for result in results], -2)
    if A.ndim == 2:
        A, coefficients = A[None], coefficients[None]
    for a, c, rows in zip(A, coefficients, first.rows.view(len(A), -1), strict=True):
        rows = rows[rows >= 0].tolist()
        assert len(set(rows)) == len(rows) >= a.shape[1]
        assert distance(phi(c[:, : len(rows)]) @ phi(a[rows]), phi(a)) < 100 * eps
        sizes = np.delete(moduli(phi(c)), rows, 0)
        if selector == "maxvol":
            assert sizes.max() <= 1.05
        else:
            assert np.linalg.norm(sizes, axis=1).max(initial=0) <= 0.8 * (1 + 100 * eps)


def test_bad_input_on_one_rank_raises_on_all(ranks):
    expected = [
        "rank 1: shard has NaN",
        "rank 1: shard must be a Quat",
        "disagree",
        "disagree",
        "disagree",
        "tall",
    ]
    for rank in ranks:
        assert all(
            part in message for part, message in zip(expected, rank["failures"], strict=True)
        )


def test_after_set_up_a_message_holds_at_most_two_rows(ranks):
    assert ranks[0]["traffic"] == (2 * 16 * 4, 2 * 2)


def test_a_budget_that_runs_out_is_reported(ranks):
    assert ranks[2]["budget"].count == 6 and not ranks[2]["budget"].converged


def test_a_rank_outside_the_group_is_told_so(ranks):
    first, outside, last = (rank["pair"] for rank in ranks)
    assert first.item() and last.item() and "rank 1 isn't in the group" in outside


def test_a_missing_process_group_is_named():
    with pytest.raises(RuntimeError, match="init_process_group"):
        tq.distributed.maxvol(randn(5, 2))
