from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare, kstest

from ensemble.disorder import stream
from ensemble.disorder.placing import Disorder
from ensemble.disorder.terms.anderson import Anderson

ANDERSON = ((None, Anderson(kind="anderson", width=2.0)),)


def disorder(layers=1000, spans=(3, 4), weights=(0.25, 0.75), seed=1, **options):
    stops = np.linspace(0, layers, 5).astype(np.int64)[1:]
    return Disorder(seed, layers, np.array(spans), np.array(weights), stops, **options)


def test_stream_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [stream.number(np.uint64(1234567), i) for i in range(3)] == published


def plain_uniforms(seed, index, purpose):
    """The stream as docs/dataset.md defines it, in Python's own integers."""

    def number(key, position):
        z = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    key = number(number(number(seed, 0), index), purpose)
    return np.array([(number(key, i) >> 11) / 2**53 for i in range(400)])


@given(st.integers(0, 2**63 - 1), st.integers(0, 10**9), st.integers(1, 200))
def test_realizations_follow_the_documented_stream(seed, index, count):
    kinds = (plain_uniforms(seed, index, 0) >= 0.25).astype(int)
    draws, chosen = plain_uniforms(seed, index, 1), set()
    slots = 1000 + 1 - (3 + kinds[:count]).sum()
    for j in range(count):
        top = slots - count + j
        value = int(draws[j] * (top + 1))
        chosen.add(top if value in chosen else value)
    found = disorder(seed=seed, count=count, terms=ANDERSON)
    assert list(found.batch(index, index + 1).placements) == list(kinds[:count])
    assert list(found.batch(index, index + 1).gaps) == list(np.diff(sorted(chosen), prepend=0))
    following = found.draws(index, index + 1, None).sites(0).within
    expected = 2 * plain_uniforms(seed, index, 2)[:7] - 1
    assert list(np.r_[following(0, 3).shifts, following(3, 7).shifts][:7]) == list(expected)

    dilute = disorder(seed=seed, density=0.02).batch(index, index + 1)
    gaps = np.floor(-np.log1p(-draws) / np.log1p(1 / 45.25)) + (np.arange(400) > 0)
    fitting = np.cumsum(gaps + 3 + kinds) <= 1000
    assert list(dilute.gaps) == list(gaps[fitting])


@given(st.sampled_from([{"count": 30}, {"count": 140}, {"density": 0.1}]), st.integers(0, 3))
def test_defects_fit_and_do_not_depend_on_the_batch(amount, min_gap):
    source = disorder(min_gap=min_gap, **amount)
    batch = source.batch(0, 20)
    for index, each in enumerate(batch):
        ends = each.ends(source.spans)
        assert ends[-1] <= 1000 and each.gaps[0] >= 0 and each.gaps[1:].min() >= min_gap
        assert list(source.draws(0, 20).counts[index]) == [
            (ends <= stop).sum() for stop in source.stops
        ]
        assert list(source.batch(index, index + 1).gaps) == list(each.gaps)


def test_all_arrangements_are_equally_likely():
    batch = disorder(8, (1,), (1.0,), count=3).batch(0, 20_000)
    seen = Counter(map(tuple, batch.gaps.reshape(-1, 3)))
    assert len(seen) == 20  # 6 choose 3
    assert chisquare(list(seen.values())).pvalue > 1e-3


@pytest.mark.parametrize("density", [0.01, 0.2])
def test_density_is_the_mean_number_per_layer_and_kinds_follow_their_weights(density):
    batch = disorder(20_000, density=density).batch(0, 400)
    # Three standard errors of 80,000 defects.
    assert len(batch.placements) / (400 * 20_000) == pytest.approx(density, rel=0.01)
    assert batch.placements.mean() == pytest.approx(0.75, abs=0.005)


def test_on_site_energies_are_uniform():
    values = disorder(terms=ANDERSON).draws(5, 6, None).sites(0).within(0, 20_000).shifts
    assert kstest(values, "uniform", (-1.0, 2.0)).pvalue > 1e-3
