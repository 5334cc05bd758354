"""A fitted limit or slope is right within its error, or withheld; so is what a step biases."""

import itertools
import math
import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq

import hhjax
from hhjax import master
from hhjax.ensemble.critical import exponents
from hhjax.ensemble.resampling import GROUPS
from hhjax.model.field import Field
from hhjax.model.point import Point
from hhjax.studies import finite_size
from hhjax.studies.cautions import exponent_cautions, step_cautions
from hhjax.studies.extrapolation import extrapolate_step, level_limit, lifetime_slope
from hhjax.studies.step_size import StepError

SIZES = np.array([640, 320, 160, 80, 40, 20, 10, 5])
RUNS = [slice(*ends) for ends in itertools.combinations(range(len(SIZES) + 1), 2)]


def exact(b):
    return np.array([master.solve(1, m, "all", 0, b, 1)[:3] for m in SIZES]).T


@pytest.mark.parametrize("b", [1.5, 2.5, 6.0])
@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_on_any_run_of_sizes_the_limit_is_right_or_withheld(b, noise):
    f, sigma, _ = exact(b)
    spread, se, rng = (sigma / (SIZES * f)) ** 2, noise * sigma / SIZES, np.random.default_rng(1)
    fits = [level_limit(SIZES[s], rng.normal(f, se)[s], se[s], spread[s], True) for s in RUNS]
    given = [fit for fit in fits if fit.points]
    assert fits[RUNS.index(slice(0, 3))].points  # the three largest sizes are enough
    assert not fits[RUNS.index(slice(5, 8))].points  # and the three smallest are not
    assert all(abs(fit.intercept - (1 - 1 / b)) < 4 * fit.intercept_se < 0.02 for fit in given)


def test_at_a_fixed_range_the_limit_allows_for_a_level_that_has_converged():
    m = np.array([400, 200, 100])
    fit = level_limit(m, 0.3 - 0.012 * np.exp(-m / 120), np.full(3, 2e-4), 4 / m, False)
    assert 2e-4 < fit.intercept - 0.3 < 2 * fit.intercept_se


@pytest.mark.parametrize("b", [0.8, 1.0, 1.2, 1.6])
def test_on_any_run_of_sizes_the_lifetime_exponent_is_right_or_withheld(b):
    lifetime, action = exact(b)[2], math.log(b) - 1 + 1 / b
    fits = [lifetime_slope(SIZES[s], lifetime[s], 1e-3 * lifetime[s], True) for s in RUNS]
    given = [fit for fit in fits if fit.points]
    assert bool(given) == bool(fits[RUNS.index(slice(0, 3))].points) == (b > 1)
    assert all(abs(fit.slope - action) < 1.5 * fit.slope_se < action / 2 for fit in given)


def step_of(b, order=1):
    return StepError(xr.DataArray((1.0 + b) / 2), xr.DataArray(order))


def stepped(tau, level, order=1):
    tau = np.array(tau)
    variables = {"f": ("tau", level(tau)), "f_se": ("tau", np.full(len(tau), 1e-6))}
    return extrapolate_step(xr.Dataset(variables, {"tau": tau}), step_of(1.0, order))


@pytest.mark.parametrize("tau", [[0.1, 0.2], [0.5, 0.25], [1, 0.125, 0.5, 0.25]])
def test_the_error_at_no_step_covers_the_bend(tau):
    found, said = stepped(tau, lambda tau: 0.23 + 0.02 * tau / (1 + tau))
    assert not said
    assert 0.5 < (found.f_extrapolated - 0.23) / found.f_extrapolated_se < 1.5


@pytest.mark.parametrize("tau", [[0.1, 0.2], [0.5, 0.25], [1, 0.125, 0.5, 0.25]])
def test_at_order_2_the_line_is_in_the_square_of_the_step(tau):
    found, said = stepped(tau, lambda tau: 0.23 + 0.02 * tau**2, order=2)
    assert (float(found.f_extrapolated), said) == (pytest.approx(0.23, abs=1e-12), [])
    found, said = stepped(tau, lambda tau: 0.23 + 0.02 * tau**2 / (1 + tau), order=2)
    assert not said
    assert 0.3 < (found.f_extrapolated - 0.23) / found.f_extrapolated_se < 1.5


@pytest.mark.parametrize(
    ("tau", "level"), [([2, 4], np.sqrt), ([0.1, 0.2, 0.4], lambda tau: 1e3 * tau**4)]
)
def test_steps_too_long_for_a_line_give_no_number(tau, level):
    found, (said,) = stepped(tau, level)
    assert found.f_extrapolated.isnull()
    assert f"tau = {tau[0] / 2:g}" in said


@pytest.mark.parametrize(("offset", "z"), [(0, 1.5), (2000, math.nan)])
def test_a_critical_power_that_still_changes_is_withheld(monkeypatch, offset, z):
    def until_extinct(rounds, m, log_b, stage):
        noise = np.random.default_rng(m).normal(1, 0.01, (len(log_b), GROUPS, 1))
        return noise * (m**1.5 + offset) * np.array([[[1, m**-0.25]]])

    monkeypatch.setattr(exponents, "_until_extinct", until_extinct)
    rounds = SimpleNamespace(point=Point.plain(1, 9, 1, 0.0, 3.3, 1.0))
    stage = SimpleNamespace(log_b=[1.0], m=1024, width=0.01, se=1e-4, delta=[0.16], delta_se=0.01)
    found = exponents.measure_exponents(rounds, stage)
    assert (found["z"], found["beta_over_nu"]) == pytest.approx((z, 0.25), abs=0.01, nan_ok=True)
    dataset = xr.Dataset({name: found[name] for name in ("z", "beta_over_nu")})
    assert bool(exponent_cautions(dataset)) == bool(offset)


def branching(tau, b):
    """The exact survival of tau-leap from one case in an infinite population, at `gamma` = 1."""
    stays, dead = math.exp(-tau), [0.0]
    for _ in range(round(20 / tau)):
        dead.append((1 - stays + stays * dead[-1]) * math.exp(b * (1 - stays) * (dead[-1] - 1)))
    alive = 1 - np.array(dead[:: round(1 / tau)])
    variables = {"survival": ("time", alive), "final_survival": alive[-1], "f": 0.5}
    return xr.Dataset(variables, {"time": np.arange(21.0), "tau": tau})


@pytest.mark.parametrize("b", [1.5, 2.0, 8.0])
@pytest.mark.parametrize("tau", [0.25, 0.02])
def test_survival_draws_a_warning_once_its_bias_passes_its_error(b, tau):
    run, true = branching(tau, b), 1 - 1 / b
    replicas = true * (1 - true) / float(run.final_survival - true) ** 2
    (said,) = step_cautions(run, math.ceil(replicas), step_of(b))
    assert all(word in said for word in ("surviv", "tau", "method: exact"))
    assert not step_cautions(run, replicas / 100, step_of(b))


def test_a_step_is_not_blamed_where_nobody_dies_by_it():
    run = branching(0.25, 2.0)
    for alive in 0.0, 1.0:
        unmoved = run.assign(survival=run.survival * 0 + alive, final_survival=alive)
        assert not step_cautions(unmoved, 10**6, step_of(2.0))


def test_a_lifetime_draws_a_warning_unless_the_step_is_small():
    variables = {"lifetime": 2000.0, "lifetime_se": 100.0, "f": ("tau", [0.3, 0.3])}
    run = xr.Dataset(variables, {"tau": [0.25, 0.001]})
    (said,) = step_cautions(run, 100, step_of(1.0))
    assert "1 of 2 points (tau = 0.25)" in said
    assert "lifetime" in said


@pytest.mark.parametrize(
    ("lifetime", "order", "warns"), [(2000.0, 1, True), (2000.0, 2, False), (0.1, 2, True)]
)
def test_the_warning_follows_the_order_but_a_death_still_waits_for_its_step(lifetime, order, warns):
    variables = {"lifetime": lifetime, "lifetime_se": lifetime / 20, "f": 0.3}
    said = step_cautions(xr.Dataset(variables, {"tau": 0.05}), 100, step_of(1.0, order))
    assert len(said) == warns


def small_sizes(**changes):
    config = {
        "study": "finite_size",
        "model": {"n": 2, "w": 0.5, "b": 1},
        "ring": {"m": [5, 9, 15, 25, 41], "L": "all"},
        "simulation": {"replicas": 16, "t_max": 300, "burn_in": 50, "seed": 2},
    }
    return hhjax.run(config | changes)


@pytest.mark.slow
def test_small_sizes_give_no_limit_but_the_sizes_that_would():
    found = small_sizes()
    assert found.f_limit.isnull()
    assert float(found.action) == pytest.approx(0.0943, abs=5e-5)
    advice = re.search(
        r"f_limit is withheld. Add m of about (\d+), (\d+) and (\d+)", found.warnings
    )
    advised = small_sizes(ring={"m": [int(m) for m in advice.groups()], "L": "all"})
    assert abs(advised.f_limit - advised.f_scf[0]) < 3 * advised.f_limit_se


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"model": {"n": 2, "w": 0.5, "b": 1, "importation": 0.1}}, "model.importation"),
        ({"cases": {"open": {"importation": 0.1}}}, "cases.open.importation"),
        ({"interventions": [{"at": 1, "treat": 0.5}]}, "interventions"),
    ],
)
def test_finite_size_refuses_what_leaves_no_lifetime(changes, key):
    with pytest.raises(hhjax.InputError, match=key):
        small_sizes(**changes)


def test_the_fit_knows_what_whole_households_add_to_the_level():
    """At `w = 0` sizes do not matter. Seven households are four singles and three pairs."""

    def rounding(w):
        field = Field.of(hhjax.Model(sizes={1: 0.5, 2: 0.5}, w=w, b=2.0))
        return finite_size._rounding(field, field.point(hhjax.Ring.layout(7, "all")))

    def level(alone, pairs):
        def excess(f):
            h = 2 * f
            one, two = 2 * h, h * (3 + h)
            infected = alone * h / (1 + h) + pairs * (one + 2 * two) / (1 + one + two)
            return infected / (alone + 2 * pairs) - f

        return brentq(excess, 0.01, 1)

    assert rounding(0.0) == pytest.approx(0, abs=1e-12)
    assert rounding(3.0) == pytest.approx(level(4, 3) - level(1, 1), rel=1e-8)
