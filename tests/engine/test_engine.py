import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

from survproc.engine.concordance import pair_counts
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid, dense_ranks, sort_with_order

seeds = st.integers(0, 10**6)


def random_risk_sets(rng, n, n_strata, late):
    start = rng.integers(0, 40, n) * late - 1.0
    stop = start + rng.integers(1, 30, n)
    event, stratum = rng.random(n) < 0.6, rng.integers(0, n_strata, n)
    risk = RiskSets.build(TimeGrid.build(start, stop), event, stratum, n_strata)
    time = risk.times[:, None]
    member = (start < time) & (time <= stop) & (stratum == risk.strata.owner[:, None])
    return risk, member, member & event & (stop == time)


@given(
    seeds, st.integers(1, 200), st.sampled_from([1, 3, 40]), st.booleans(), st.sampled_from([1, 80])
)
def test_both_operations_keep_their_digits_over_any_range_of_sizes(seed, n, n_strata, late, span):
    rng = np.random.default_rng(seed)
    risk, member, dead = random_risk_sets(rng, n, n_strata, late)
    weights, values = np.exp(rng.uniform(-span, span, n)), rng.uniform(1, 2, (n, 2))
    close(risk.sum(weights), member @ weights, rtol=1e-10, atol=0)
    close(risk.sum(weights, values), member * weights @ values, rtol=1e-10, atol=0)
    close(risk.sum_events(weights, values), dead * weights @ values, rtol=1e-12, atol=0)
    jumps = np.exp(rng.uniform(-span, span, (risk.size, 1))) * rng.uniform(1, 2, (risk.size, 2))
    close(risk.integrate(jumps), member.T @ jumps, rtol=1e-10, atol=0)


@given(seeds)
def test_sums_add_over_a_partition_of_the_rows(seed):
    rng = np.random.default_rng(seed)
    risk, *_ = random_risk_sets(rng, 100, 3, True)
    weights, part = rng.random(100), rng.random(100) < 0.3
    close(
        risk.take(part).sum(weights[part]) + risk.take(~part).sum(weights[~part]), risk.sum(weights)
    )


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("shape", [(), (3,), (130,)])
def test_cumulative_sums_restart_in_each_segment(reverse, shape):
    rng = np.random.default_rng(0)
    lengths = rng.permutation([0, 0, 1, 12000, 2048, *rng.integers(0, 70, 300)])
    segments = Segments(np.append(0, np.cumsum(lengths)))
    values, step = rng.random((segments.size, *shape)), -1 if reverse else 1
    pieces = np.split(values, segments.offsets[1:-1])
    expected = np.concatenate([piece[::step].cumsum(axis=0)[::step] for piece in pieces])
    close(segments.cumsum(values, reverse=reverse), expected, rtol=1e-12)


@given(seeds, st.sampled_from([1, 4]), st.booleans())
def test_pair_counts_equal_a_double_loop(seed, n_strata, late):
    rng = np.random.default_rng(seed)
    risk, member, dead = random_risk_sets(rng, 70, n_strata, late)
    ranks, weights = rng.integers(0, 20, 70), rng.random(70)
    outlives = dead.T.astype(float) @ (member & ~dead)
    sign = np.sign(ranks[:, None] - ranks)
    kinds = [outlives * (sign == s) for s in (1, 0, -1)]
    close(pair_counts(risk, ranks, weights), np.column_stack([(k + k.T) @ weights for k in kinds]))


@pytest.mark.parametrize(
    ("times", "distinct"),
    [
        ([0.1 + 0.2, 0.3, 1.0], 2),
        ([0.1 + 0.2, 0.3], 1),
        ([3e-13 * (1 + 1e-15), 3e-13, 1e-12], 2),
        ([1e-15, 2e-15, 1e6], 3),
        ([1.7e12, 1.7e12 + 1, 5.0], 3),
        ([1e9 + 0.25, 1e9 + 0.5, 1e9 + 9], 3),
    ],
)
def test_only_rounding_noise_makes_a_tie(times, distinct):
    assert len(TimeGrid.build(None, np.array(times)).times) == distinct
    assert len(TimeGrid.build(None, np.array(times), timefix=False).times) == len(times)


@pytest.mark.parametrize("kind", ["floats", "crowded", "integers", "huge"])
def test_packed_sort_is_a_stable_argsort(kind):
    rng = np.random.default_rng(0)
    values = {
        "floats": np.append(rng.exponential(size=9000).round(3), [0.0, -0.0, np.inf]),
        "crowded": 1 + rng.integers(0, 5000, 9000) * 2.0**-52,
        "integers": rng.integers(0, 10**7, 9000),
        "huge": 2**62 + rng.integers(0, 10**5, 9000),
    }[kind]
    assert np.array_equal(sort_with_order(values)[0], np.argsort(values, kind="stable"))
    for actual, expected in zip(
        dense_ranks(values), np.unique(values, return_inverse=True), strict=True
    ):
        assert np.array_equal(actual, expected)
