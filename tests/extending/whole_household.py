"""Run by its test: the theory with one more transition, against answers that are worked by hand.

The one change is to the text of `household/transitions.py`, before anything imports it.
"""

import itertools
import sys
import types
from importlib.resources import files

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.sparse.linalg import spsolve

CLEARANCE = 0.35
CHANGES = {
    "  # of recovery\n": f"\n    clearance: Any = {CLEARANCE}\n",
    "= (INFECTION, RECOVERY)": """= (INFECTION, RECOVERY, Transition(
        "clearance",
        ways=lambda infected, people: infected,
        rate=lambda rates, cases: rates.clearance / (cases + (cases == 0)),
        after=lambda infected, member: 0 * infected,
    ))""",
}
W, B, GAMMA = 0.6, 1.3, 0.8


def add_the_transition():
    text = files("hhjax").joinpath("household", "transitions.py").read_text("utf-8")
    for old, new in CHANGES.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    name = "hhjax.household.transitions"
    sys.modules[name] = types.ModuleType(name)
    exec(text, vars(sys.modules[name]))


def jumps(n, k, force):
    found = [(k + 1, (n - k) * (k * W + force)), (k - 1, k * GAMMA), (0, CLEARANCE * (k > 0))]
    return [(after, rate) for after, rate in found if 0 <= after <= n]


class MeanFieldByHand:
    """A state is the share of all households with each size and each count above 0."""

    def __init__(self, sizes):
        self.sizes = sizes
        self.states = [(n, k) for n in sizes for k in range(1, n + 1)]
        self.cases = np.array([k for _, k in self.states])
        self.mean_size = sum(n * share for n, share in sizes.items())

    def events(self, x, b):
        force = b * (self.cases @ x) / self.mean_size
        for n, share in self.sizes.items():
            unit = np.array([[state == (n, k) for state in self.states] for k in range(n + 1)]) * 1
            shares = [share - unit.sum(axis=0) @ x, *(unit[1:] @ x)]
            for k in range(n + 1):
                yield from ((unit[j] - unit[k], shares[k] * r) for j, r in jumps(n, k, force))

    def drift(self, x, b=B):
        return sum(step * rate for step, rate in self.events(x, b))

    def jacobian(self, x, b=B):
        return np.transpose([self.drift(x + 1e-30j * e, b).imag * 1e30 for e in np.eye(len(x))])

    def growth(self, b=B):
        return np.linalg.eigvals(self.jacobian(0.0 * self.cases, b)).real.max()

    def course(self, times):
        """From everyone infected."""
        start = [self.sizes[n] * (k == n) for n, k in self.states]
        options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-13, "method": "LSODA"}
        return solve_ivp(lambda _, x: self.drift(x), (0, times[-1]), start, **options).y

    def variance(self, x):
        noise = sum(np.outer(step, step) * rate for step, rate in self.events(x, B))
        return self.cases @ solve_continuous_lyapunov(self.jacobian(x), -noise) @ self.cases


def check_scf(sizes):
    model = Model(sizes=sizes, w=W, b=B, gamma=GAMMA)
    by_hand = MeanFieldByHand(sizes)
    course = by_hand.course([0.5, 2, 200])
    levels = by_hand.cases @ course / by_hand.mean_size
    assert_allclose(scf.trajectory(model, [0.5, 2, 200], 1.0), levels, rtol=1e-6)
    summary = summarize(model)
    assert_allclose(summary["f"], levels[-1], rtol=1e-8)
    assert_allclose(
        summary["f_member"] @ np.prod(list(sizes.items()), 1), by_hand.cases @ course[:, -1]
    )
    assert_allclose(summary["lna_variance_per_household"], by_hand.variance(course[:, -1]), 1e-7)
    assert_allclose(scf.growth_rate(model), by_hand.growth(), rtol=1e-9)
    assert abs(by_hand.growth(float(scf.threshold(model)))) < 1e-12


def extinction_time(n, m, links):
    """From everyone infected. Without `links`, the households mix and their order is forgotten."""
    tidy = tuple if links else lambda counts: tuple(sorted(counts))
    if links:
        states = list(itertools.product(range(n + 1), repeat=m))
    else:
        states = list(itertools.combinations_with_replacement(range(n + 1), m))
    index = {state: number for number, state in enumerate(states)}
    rates = sparse.lil_array((len(states),) * 2)
    for state, h in itertools.product(states, range(m)):
        near = [state[(h + step) % m] for step in links or range(1, m)]
        for after, rate in jumps(n, state[h], B * np.mean(near) / n):
            rates[index[state], index[tidy((*state[:h], after, *state[h + 1 :]))]] += rate
    outflow = (sparse.diags_array(rates.sum(axis=1)) - rates).tocsc()[1:, 1:]
    return spsolve(outflow, np.ones(len(states) - 1))[-1]


def check_master_equation():
    for L, links in (("all", None), (1, (-1, 1))):
        found = master.solve(3, 4, L, W, B, GAMMA).mean_extinction_time
        assert_allclose(found, extinction_time(3, 4, links), rtol=1e-9)


def check_leap_tables():
    from hhjax.engines.leap_chances import propagators
    from hhjax.engines.leap_steps import Step
    from hhjax.model.point import Point
    from hhjax.model.programme import Factors

    generator = np.zeros((4, 4))
    for k in range(4):
        for after, rate in jumps(3, k, 0.4):
            generator[k, after] += rate
            generator[k, k] -= rate
    point = Point.plain(3, 9, 2, W, B, GAMMA, "tau_leap", 0.5)
    found = propagators(point, Step(1, Factors()), np.array([[0.4]]))
    assert_allclose(found[0], expm(0.5 * generator), rtol=1e-12)


def check_action():
    """The lifetime is `C m^(-1/2) exp(A m + D / m)`."""
    m = np.array([80, 120, 160])
    logs = [np.log(master.solve(2, size, "all", W, B, GAMMA).lifetime * size**0.5) for size in m]
    slope = np.linalg.solve(np.transpose([m, m**0, 1 / m]), logs)[0]
    action, gradient = jax.value_and_grad(scf.action)(Model(2, W, B, GAMMA))
    assert_allclose(action, slope, rtol=1e-3)
    above, below = (scf.action(Model(2, W, B, GAMMA + step)) for step in (1e-4, -1e-4))
    assert_allclose(gradient.gamma, (above - below) / 2e-4, rtol=1e-5)


def check_series():
    critical = float(scf.threshold(Model(2, W, B, GAMMA)))
    model = Model(2, W, 1.01 * critical, GAMMA)
    assert_allclose(scf.series_level(model), scf.endemic_level(model), rtol=1e-5)


if __name__ == "__main__":
    add_the_transition()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    from hhjax import Model, master, scf
    from hhjax.scf.summary import summarize

    check_master_equation()
    check_leap_tables()
    check_action()
    check_scf({1: 0.3, 3: 0.7})
    check_series()
