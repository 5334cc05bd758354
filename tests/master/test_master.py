import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from small_population import ring_links, totals
from support import reference

from hhjax import InputError, master
from hhjax.model.programme import programme

FINITE = reference("finite")


@pytest.mark.parametrize("row", FINITE["ring"] + FINITE["random_mixing"])
def test_reference(row):
    point = row["n"], row["m"], row.get("L", "all"), row["w"], row["b"], row.get("gamma", 1)
    keys = "f", "sigma_total", "lifetime", "mean_extinction_time_from_all_infected"
    assert_allclose(master.solve(*point), [row[key] for key in keys], rtol=1e-8)


@pytest.mark.parametrize("L", [1, "all"])
def test_without_infection_the_last_person_lingers(L):
    everyone = sum(1 / k for k in range(1, 11)) / 0.5
    assert_allclose(master.solve(2, 5, L, 0, 0, 0.5), [0.1, 0, 2, everyone], rtol=1e-12)


@pytest.mark.parametrize("L", [1, "all"])
def test_without_outside_contact_one_household_lingers(L):
    values, vectors = map(np.real, np.linalg.eig(np.array([[-2.2, 1.5], [1.4, -1.4]]).T))
    chances = vectors[:, values.argmax()] / vectors[:, values.argmax()].sum()
    expected = (1 + chances[1]) / 8, math.sqrt(chances.prod()), -1 / values.max()
    assert_allclose(master.solve(2, 4, L, 1.5, 0, 0.7)[:3], expected, rtol=1e-10)


@pytest.mark.parametrize(("m", "b"), [(300, 2.0), (3000, 2.0), (5000, 2.0)])
def test_long_lifetimes_of_single_people(m, b):
    """So long that the chain forgets its start, and a birth-death chain's sums are the answer."""
    k = np.arange(1, m + 1)
    logs = np.append(0, np.cumsum(np.log(b * (m - k[:-1]) / (m - 1)))) - np.log(k)
    solution = master.solve(1, m, "all", 0, b, 1)
    assert solution.f == pytest.approx(np.exp(logs - logsumexp(logs)) @ k / m, rel=1e-10)
    stays = [logsumexp(logs[j:]) - logs[j] - math.log(j + 1) for j in range(m)]
    if logsumexp(stays) < 709:
        assert_allclose(np.log(solution[2:]), logsumexp(stays), rtol=0, atol=1e-9)
    else:
        assert np.isnan(solution[2:]).all()


def exact_extinction_time(n, m, w, b):
    """Gauss-Jordan elimination in rationals, over the sorted counts of the households."""
    states = list(itertools.combinations_with_replacement(range(n + 1), m))[1:]
    table = np.full((len(states), len(states) + 1), Fraction(0))
    for row, state in zip(table, states, strict=True):
        row[-1] += 1
        for i, k in enumerate(state):
            rise = (n - k) * (k * w + Fraction(b * (sum(state) - k), (m - 1) * n))
            for rate, count in ((rise, k + 1), (k, k - 1)):
                row[states.index(state)] += rate
                target = tuple(sorted((*state[:i], count, *state[i + 1 :])))
                if target in states:
                    row[states.index(target)] -= rate
    for i in range(len(states)):
        pivot = table[i] / table[i, i]
        table -= np.outer(table[:, i], pivot)
        table[i] = pivot
    return float(table[-1, -1])


def test_a_long_lifetime_of_households():
    expected = exact_extinction_time(3, 4, 300, 20)
    assert expected > 1e20
    assert_allclose(master.solve(3, 4, "all", 300, 20, 1)[2:], expected, rtol=1e-10)


def test_rates_too_far_apart_give_nan():
    assert np.isnan(master.solve(3, 4, "all", 1e12, 1e-3, 1e-3)).all()


def test_fifty_thousand_states_continue_the_reference():
    solution = master.solve(3, 65, "all", 0.2, 1, 1)
    smaller = FINITE["random_mixing"][4]
    assert smaller["f"] < solution.f < 0.2622
    assert smaller["lifetime"] < solution.lifetime < solution.mean_extinction_time


def test_too_many_states_are_refused():
    assert master.is_solvable(3, 69, "all")
    assert master.is_solvable(3, 69, 34)
    assert master.is_solvable(3, 9, 1)
    for point in ((3, 70, "all"), (3, 10, 1), (1000, 10**9, "all"), (1000, 10**9, 1)):
        assert not master.is_solvable(*point)
    with pytest.raises(InputError, match="too many states"):
        master.solve(3, 70, "all", 0.2, 1, 1)


@pytest.mark.parametrize(
    "row", reference("populations")["importation"] + reference("populations")["interventions"]
)
def test_the_chain_over_time_meets_the_reference(row):
    (found,) = totals(
        [row["n"]] * row["m"],
        ring_links(row["m"], row["L"]),
        *(row[name] for name in ("w", "b", "gamma")),
        [row["t"]],
        importation=row.get("importation", 0),
        programme=programme(row.get("interventions", []), row["t"]),
    )
    assert_allclose(found, row["infected"], atol=1e-11)


@pytest.mark.parametrize("L", [1, "all"])
def test_with_importation_the_state_is_stationary(L):
    (chances,) = totals([2] * 4, ring_links(4, L), 0.7, 0.6, 0.8, [150], importation=0.05)
    mean = chances @ np.arange(9)
    expected = mean / 8, math.sqrt(chances @ (np.arange(9) - mean) ** 2), np.nan, np.nan
    assert_allclose(master.solve(2, 4, L, 0.7, 0.6, 0.8, 0.05), expected, rtol=1e-9)


def test_importation_alone_gives_a_binomial():
    solution = master.solve(1, 3000, "all", 0, 0, 1, 3)
    assert_allclose(solution[:2], [0.75, math.sqrt(3000 * 0.75 * 0.25)], rtol=1e-9)
