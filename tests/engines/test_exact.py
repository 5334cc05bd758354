"""The exact engines against answers that do not come from them."""

import math

import numpy as np
import pytest
from scipy import stats
from support import agrees, reference

import hhjax
from hhjax import scf

FINITE = reference("finite")
FALSE_ALARM = 1e-6


def name(row):
    return f"n{row['n']}-m{row['m']}-L{row.get('L', 'all')}"


def simulate(row, gamma_error=1.0, **keys):
    model = hhjax.Model(n=row["n"], w=row["w"], b=row["b"], gamma=row.get("gamma", 1) * gamma_error)
    return hhjax.simulate(model, hhjax.Ring(m=row["m"], L=row.get("L", "all")), seed=11, **keys)


def chance_of_fit(counts, probabilities):
    expected = np.array(probabilities) / sum(probabilities) * counts.size
    observed, rare = np.bincount(counts, minlength=expected.size), expected < 20
    pooled = [
        np.r_[x[~rare], x[rare].sum()][: len(x) - rare.sum() + rare.any()]
        for x in (observed, expected)
    ]
    return stats.chisquare(*pooled).pvalue


@pytest.mark.slow
@pytest.mark.parametrize("row", FINITE["ring"], ids=name)
def test_the_distribution_at_time_2(row):
    right, wrong = (simulate(row, error, replicas=2**17, times=[2]) for error in (1, 1.02))
    assert chance_of_fit(right.infected.values[:, 0], row["infected_at_t2"]) > FALSE_ALARM
    assert chance_of_fit(wrong.infected.values[:, 0], row["infected_at_t2"]) < FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("row", FINITE["ring"] + FINITE["random_mixing"], ids=name)
def test_the_mean_extinction_time(row):
    expected = row["mean_extinction_time_from_all_infected"]
    replicas = 1024 if expected > 1000 else 16384
    times = simulate(row, replicas=replicas, t_max=100 * expected, times=[0]).extinction_time.values
    assert agrees(times.mean(), expected, times.std() / math.sqrt(replicas))


def test_a_two_percent_error_changes_the_extinction_time():
    row = FINITE["ring"][0]
    times = simulate(row, 1.02, replicas=16384, t_max=1e4, times=[0]).extinction_time.values
    assert not agrees(
        times.mean(), row["mean_extinction_time_from_all_infected"], times.std() / 128
    )


@pytest.mark.parametrize("row", [FINITE["ring"][2], FINITE["random_mixing"][1]], ids=name)
def test_a_sample_is_the_state_at_its_own_time(row):
    run = simulate(
        row | {"w": 0, "b": 0, "gamma": 0.7}, replicas=16384, t_max=1.2, sample_every=0.01
    )
    people, expected = row["n"] * row["m"], np.exp(-0.7 * run.time.values)
    se = np.sqrt(expected * (1 - expected) / (people * 16384))
    assert (abs(run.infected.mean("replica") / people - expected) <= 5.8 * se).all()  # 121 tries


def test_the_clock_does_not_stall():
    """Waits are 1e-8 of the final time, which is less than a float32 resolves."""
    row = {"n": 1, "m": 100, "w": 0, "b": 2.5e3, "gamma": 1e3}
    early, late = (simulate(row, replicas=8, t_max=t, times=[0]).events.mean() / t for t in (5, 60))
    assert float(late) == pytest.approx(float(early), rel=0.01)


def test_the_papers_ring():
    row = next(r for r in reference("ring_simulated")["range"] if (r["w"], r["L"]) == (0.2, 150))
    run = simulate(row | {"n": 3, "m": 501}, replicas=256, t_max=300, burn_in=50)
    assert agrees(run.f, row["f"], math.hypot(run.f_se, row["f_se"]))
    assert float(run.sigma_total) == pytest.approx(33.8, rel=0.02)
    assert agrees(run.sigma_household, 0.841, run.sigma_household_se, rounding=0.0005)
    assert float(run.f_scf) == pytest.approx(0.262219, abs=5e-7)
    assert float(run.sigma_total_lna / run.sigma_total_scf) == pytest.approx(1.784, abs=5e-4)
    recoveries = float(run.infected.integrate("time").mean())
    assert float(run.events.mean()) == pytest.approx(2 * recoveries - 1503 * (1 - 0.26), rel=0.003)


@pytest.mark.slow
def test_a_million_households_follow_the_field_equations(x64):
    model, times = hhjax.Model(n=3, w=0.2, b=1), np.array([0, 0.1, 0.2])
    ring = hhjax.Ring(m=10**6, L=400_000)
    run = hhjax.simulate(
        model, ring, replicas=2, times=times, initial={"fraction": 0.05}, seed=1, workers=1
    )
    se = math.sqrt(2 * 0.05 / 6e6)
    for f, expected in zip(
        run.infected.mean("replica") / 3e6, scf.trajectory(model, times, 0.05), strict=True
    ):
        assert agrees(f, expected, se)


@pytest.mark.slow
def test_large_households_agree_between_the_ring_and_random_mixing():
    row = {"n": 100, "m": 21, "w": 0.012, "b": 0.3}
    ring, mixing = (
        simulate(row | {"L": L}, replicas=128, t_max=60, burn_in=20) for L in (10, "all")
    )
    assert agrees(ring.f, mixing.f, math.hypot(ring.f_se, mixing.f_se))
    assert float(ring.f) == pytest.approx(float(ring.f_scf), rel=0.01)


def test_households_are_recorded_with_their_positions():
    model, keys = hhjax.Model(n=2, w=0, b=2), {"record": ["infected", "households"], "seed": 2}
    run = hhjax.simulate(
        model,
        hhjax.Ring(m=[31, 41], L=2),
        replicas=512,
        times=[0, 0.15],
        initial={"count": 1},
        **keys,
    )
    np.testing.assert_array_equal(run.households.sum("household"), run.infected)
    assert run.households.sel(m=31, household=slice(31, None)).isnull().all()
    start, end = run.households.sel(m=41).transpose("time", ...).values
    homes = start.argmax(1)
    assert stats.chisquare(np.bincount(homes, minlength=41)).pvalue > FALSE_ALARM
    around = sum(np.roll(row, 20 - home) for row, home in zip(end, homes, strict=True))
    assert around[[18, 19, 21, 22]].min() > 10
    assert around[:14].sum() + around[27:].sum() == 0


@pytest.mark.slow
def test_standard_errors_match_the_scatter_between_seeds():
    row = FINITE["random_mixing"][2]
    model, ring = hhjax.Model(n=3, w=row["w"], b=row["b"]), hhjax.Ring(m=21, L="all")
    keys = {"replicas": 128, "t_max": 60, "burn_in": 10, "record": [], "workers": 1}
    runs = [hhjax.simulate(model, ring, seed=seed, **keys) for seed in range(100)]
    for variable in ("f", "sigma_total", "sigma_household", "f_drift"):
        values, errors = (np.array([run[v] for run in runs]) for v in (variable, f"{variable}_se"))
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=4.9 / math.sqrt(200))
