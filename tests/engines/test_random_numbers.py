import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from hhjax.engines import sampling
from hhjax.kernels import steps, streams

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 200_000


def words(*shape):
    return streams.replica_streams("a test", np.arange(DRAWS)).grid(*shape)


def test_the_generator_is_splitmix64():
    stream = streams.Stream(*np.array([[1234567], [0x9E3779B97F4A7C15]], np.uint64))
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert stream.grid(3)[:, 0].tolist() == published
    assert stream.skip(2).words(0).tolist() == published[2:]


def test_neighbouring_replicas_and_words_are_uncorrelated():
    u = np.asarray(streams.uniform(words(2)))
    for one, other in ((u[0], u[1]), (u[0, 1:], u[0, :-1])):
        assert abs(np.corrcoef(one, other)[0, 1]) < 4.9 / np.sqrt(DRAWS)


@pytest.mark.parametrize(
    ("trials", "chance"), [(1, 0.3), (19, 0.5), (20, 0.5), (45, 0.77), (10**9, 3e-9), (10**9, 0.26)]
)
def test_binomials_follow_their_distribution(trials, chance):
    drawn = jax.jit(sampling.binomial)(words(1)[0], np.full(DRAWS, trials), np.full(DRAWS, chance))
    law = stats.binom(trials, chance)
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 60)))
    edges = edges[edges < trials]
    observed = np.bincount(np.searchsorted(edges, drawn), minlength=edges.size + 1)
    expected = np.diff(np.r_[0, law.cdf(edges), 1]) * DRAWS
    assert stats.chisquare(observed, expected).pvalue > 1e-6


def test_binomials_at_the_edges():
    trials, chance = np.array([0, 0, 10**9, 10**9]), np.array([0.0, 1.0, 0.0, 1.0])
    assert sampling.binomial(words(1)[0, :4], trials, chance).tolist() == [0, 0, 0, 10**9]


def test_the_parts_of_an_attempt_are_independent():
    """Every triple, by its leading bits; and with `who` and `what` each held to a narrow band."""
    drawn = steps.draw(streams.replica_streams("a test", np.arange(DRAWS)), np.arange(20))
    whom = streams.next_half(drawn.where, drawn.what)
    parts = [np.ravel(half >> 27) for half in (*drawn, whom, streams.next_half(drawn.what, whom))]
    member = np.ravel(steps.pick_member(drawn, 32))
    tables = [
        *itertools.combinations(parts, 3),
        *((*pair, member) for pair in itertools.combinations(parts[:4], 2)),
    ]
    for one, two, three in tables:
        assert stats.chisquare(np.bincount(one * 1024 + two * 32 + three)).pvalue > 1e-7
    for band in (drawn.who, drawn.what):
        is_inside = np.ravel(band) < 2**22
        assert stats.chisquare(np.bincount((parts[2] // 4 * 32 + member)[is_inside])).pvalue > 1e-7
