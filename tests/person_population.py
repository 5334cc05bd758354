"""The master equation of a few people, each followed by name. It takes only records from hhjax."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from hhjax.model.programme import Change, Detection, Factors, tidy_time


class Persons(NamedTuple):
    """Rates between people have a row for each target and a column for each source."""

    home: np.ndarray
    type: np.ndarray
    inside: np.ndarray
    outside: np.ndarray
    recovery: np.ndarray
    imports: np.ndarray


class Answer(NamedTuple):
    infected: np.ndarray  # the chance of each total
    burden: float
    doses: float
    tests: float
    each: np.ndarray  # each person's chance of being infected


def persons(sizes, links, w, b, gamma, importation=0.0, *, s=1.0, r=1.0, e=1.0, types=0):
    """`links[source, target]` joins households, and `e` has a value for each."""
    home = np.repeat(np.arange(len(sizes)), sizes)
    ones = np.ones(len(home))
    exposure = (e * np.ones(len(sizes)))[home] * s
    contacts = np.asarray(links, float).T[home][:, home] / (np.sum(links) / len(sizes))
    return Persons(
        home,
        (types * ones).astype(int),
        w * (s * ones)[:, None] * (home[:, None] == home),
        b * exposure[:, None] * contacts / np.mean(sizes),
        gamma * r * ones,
        importation * exposure,
    )


def _states(people):
    return np.array(list(itertools.product((0, 1), repeat=len(people.home))))


def _cures(chances):
    """From each state to each, if every person is cured by itself with its own chance."""
    matrix = np.ones((1, 1))
    for chance in chances:
        matrix = np.kron(matrix, [[1, 0], [chance, 1 - chance]])
    return matrix


def _generator(people, factors, detection):
    """And the rate of doses in each state."""
    states = _states(people)
    count = len(people.home)
    force = states @ (factors.w * people.inside + factors.b * people.outside).T
    force += factors.importation * people.imports
    falls = factors.gamma * people.recovery + detection.alone * detection.alone_efficacy
    rates = np.zeros((len(states), len(states)))
    index = np.arange(len(states))
    for person in range(count):
        rate = np.where(states[:, person], falls[person], force[:, person])
        rates[index, index ^ (1 << (count - 1 - person))] = rate
    doses = detection.alone * states.sum(1)
    for home in np.unique(people.home):
        lives_here = people.home == home
        found = detection.together * states[:, lives_here].sum(1)
        rates += found[:, None] * _cures(detection.together_efficacy * lives_here)
        doses = doses + found * lives_here.sum()
    return rates - np.diag(rates.sum(1)), doses


def _round(people, change, is_willing, home):
    """One household's part: its matrix, and its mean doses and tests from each state."""
    states = _states(people)
    lives_here = people.home == home
    is_eligible = lives_here & is_willing & (np.isin(people.type, change.who) | (not change.who))
    sensitivity, specificity, then_household = change.screen or (1.0, 0.0, False)
    met, reached = (change.treat, 1.0) if change.by_household else (1.0, change.treat)
    positive = reached * is_eligible * np.where(states, sensitivity, 1 - specificity)
    matrix = (1 - met) * np.eye(len(states))
    doses = np.zeros(len(states))
    for results in states[~states[:, ~is_eligible].any(1)]:
        chance = met * np.where(results, positive, 1 - positive).prod(1)
        is_dosed = lives_here & is_willing if then_household and results.any() else results
        matrix += chance[:, None] * _cures(change.efficacy * is_dosed)
        doses += chance * is_dosed.sum()
    return matrix, doses, change.treat * is_eligible.sum() * (change.screen is not None)


def _follow(people, changes, t_max, chances, uniforms):
    states = _states(people)
    size = len(states)
    now, factors, detection = 0.0, Factors(), Detection()
    burden = doses = tests = 0.0
    for change in [*changes, None]:
        time = t_max if change is None else change.time
        generator, dosing = _generator(people, factors, detection)
        whole = np.zeros((size + 2, size + 2))
        whole[:size] = np.column_stack([generator, states.sum(1), dosing])
        *chances, burden, doses = np.array([*chances, burden, doses]) @ expm(whole * (time - now))
        chances = np.array(chances)
        if change is None:
            break
        for home in np.unique(people.home) if change.treat else ():
            matrix, given, tested = _round(people, change, uniforms >= change.never, home)
            doses += chances @ given
            tests += tested
            chances = chances @ matrix
        now, factors, detection = time, change.factors, change.detection
    return Answer(np.bincount(states.sum(1), chances), burden, doses, tests, chances @ states)


def quasi_stationary(people):
    """The lifetime, and the mean number infected."""
    values, vectors = np.linalg.eig(_generator(people, Factors(), Detection())[0][1:, 1:].T)
    chances = np.abs(vectors[:, values.real.argmax()])
    return -1 / values.real.max(), chances @ _states(people)[1:].sum(1) / chances.sum()


def with_season(season, programme, t_max):
    """The programme with a change at the start of each part. Its length grows with `t_max`."""
    count = math.floor(t_max / season.part_length * (1 + 1e-14)) + 1
    starts = [(tidy_time(step * season.part_length), step) for step in range(count)]
    events = [*starts, *((c.time, c) for c in programme)]
    planned = Change(0.0, Factors())
    part = season.parts[0]
    changes = []
    for time, event in sorted(events, key=lambda pair: pair[0]):
        if isinstance(event, Change):
            planned = change = event
        else:
            part = season.parts[event % len(season.parts)]
            change = Change(min(time, t_max), planned.factors, detection=planned.detection)
        factors = Factors(*np.multiply(change.factors, part).tolist())
        changes.append(change._replace(factors=factors))
    return tuple(changes)


def mixture(weights, answers):
    return Answer(*(np.tensordot(weights, part, 1) for part in zip(*answers, strict=True)))


def solve(people, changes, t_max, start=None):
    """From everyone infected, or from these chances. The rounds may have one `never` above 0."""
    count = len(people.home)
    start = np.eye(2**count)[-1] if start is None else start
    never = max((change.never for change in changes), default=0.0)
    if not never:
        return _follow(people, changes, t_max, start, np.ones(count))
    patterns = _states(people)
    weights = [math.prod(np.where(pattern, 1 - never, never)) for pattern in patterns]
    return mixture(weights, [_follow(people, changes, t_max, start, x) for x in patterns])


def meets(found, wanted):
    """The names of those among a run's arrays that miss the answer."""
    from populations import fits

    missed = [] if fits(found["infected"][:, -1], wanted.infected) else ["infected"]
    for name in {"burden", "doses", "tests"} & found.keys():
        values = found[name]
        error = values.std() / math.sqrt(len(values))
        if not abs(values.mean() - getattr(wanted, name)) <= 4.5 * error + 1e-9:
            missed.append(f"{name}: {values.mean():.4f}, not {getattr(wanted, name):.4f}")
    return missed
