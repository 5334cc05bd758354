"""Groups of people under an outside force, and an exact likelihood for a perfect test.

Neither shares code with hhjax.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from scipy.special import comb


def steady(n, w, force, gamma):
    rises = ((n - k) * (k * w + force) / ((k + 1) * gamma) for k in range(n))
    weights = np.cumprod([1, *rises])
    return weights / weights.sum()


def truth(sizes, w, force, gamma):
    """Every quantity of a fit, in the population of these sizes whose outside force this is."""
    f = sum(steady(n, w, force, gamma) @ np.arange(n + 1) for n in sizes) / sum(sizes)
    outbreak = sum(n * np.cumprod([1, *(np.arange(n - 1, 0, -1) * w / gamma)]).sum() for n in sizes)
    b = force / f
    return {
        "w": w,
        "b": b,
        "gamma": gamma,
        "f": f,
        "R_star": b * outbreak / (gamma * sum(sizes)),
        "share_home": 1 - b * (1 - f) / gamma,
        "outside_force": force,
    }


def course(n, w, force, gamma, times, generator, s=1.0, r=1.0, season=None):
    """Who is infected at each time, event by event. `season` is an amplitude, a peak and a period.

    Like people under a constant force start in the steady state, and others long before.
    """
    infected = generator.permutation(n) < generator.choice(n + 1, p=steady(n, w, force, gamma))
    is_plain = season is None and np.ndim(s) == np.ndim(r) == 0
    now, states = times[0] - (0 if is_plain else 15 / np.min(gamma * r)), []
    amplitude, peak, period = season or (0, 0, 1)
    for time in times:
        while True:
            home, most = w * infected.sum(), force * np.exp(amplitude)
            rates = np.where(infected, gamma * r, s * (most + home)).cumsum()
            if (now := now + generator.exponential(1 / rates[-1])) > time:
                break
            person = np.searchsorted(rates, generator.random() * rates[-1])
            actual = force * np.exp(amplitude * np.cos(2 * np.pi * (now - peak) / period))
            if not season or infected[person] or generator.random() * (most + home) < actual + home:
                infected[person] ^= True
        now = time
        states.append(infected.copy())
    return np.array(states)


def study(
    sizes, w, force, gamma, times, seed, sensitivity=1.0, specificity=1.0, lost=0.0, *,
    s=1.0, r=1.0, season=None, spread=0.0, exponent=0.0, stagger=0.0,
):  # fmt: skip
    """A row for each person and visit. The share `lost` of the results is missing.

    `s` and `r` may have a factor for each place in a household. Visits start at up to `stagger`.
    """
    generator, tables = np.random.default_rng(seed), []
    for group, n in enumerate(sizes):
        own = force * np.exp(spread * generator.normal() - spread**2 / 2) if spread else force
        clock = np.add(times, generator.integers(stagger) if stagger else 0)
        factors = (x[:n] if np.ndim(x) else x for x in (s, r))
        pair = w / max(n - 1, 1) ** exponent
        infected = course(n, pair, own, gamma, clock, generator, *factors, season).ravel()
        chance = np.where(infected, sensitivity, 1 - specificity)
        result = np.where(generator.random(chance.size) < chance, 1.0, 0.0)
        result[generator.random(chance.size) < lost] = np.nan
        people, visits = np.tile(np.arange(n), len(times)), np.repeat(clock, n)
        tables.append(np.stack([np.full(chance.size, group), people, visits, result], axis=1))
    table = pd.DataFrame(np.concatenate(tables), columns=["household", "person", "time", "result"])
    return table.astype({"household": int, "person": int})


def perfect_log_likelihood(table, w, force, gamma):
    """With every result known, a gap needs only two classes: those infected before it, and not."""
    total = 0.0
    for _, rows in table.groupby("household"):
        wide = rows.pivot(index="time", columns="person", values="result")
        states, n = wide.to_numpy().astype(bool), wide.shape[1]
        total += np.log(steady(n, w, force, gamma)[states[0].sum()] / comb(n, states[0].sum()))
        for before, after, gap in zip(states, states[1:], np.diff(wide.index), strict=False):
            old, still, new = before.sum(), (before & after).sum(), (~before & after).sum()
            start = np.zeros((old + 1, n - old + 1))
            start[old, 0] = 1
            end = expm_multiply(_generator(old, n - old, w, force, gamma).T * gap, start.ravel())
            ways = comb(old, still) * comb(n - old, new)
            total += np.log(end.reshape(start.shape)[still, new] / ways)
    return total


def _generator(first, second, w, force, gamma):
    def both(steps):
        return sparse.kronsum(steps(second), steps(first))

    infected = np.add.outer(np.arange(first + 1), np.arange(second + 1)).ravel()
    up = both(lambda n: sparse.csr_array(np.diag(np.arange(n, 0, -1.0), 1)))
    down = both(lambda n: sparse.csr_array(np.diag(np.arange(1.0, n + 1), -1)))
    moves = sparse.diags_array(force + w * infected) @ up + gamma * down
    return moves - sparse.diags_array(moves @ np.ones(len(infected)))
