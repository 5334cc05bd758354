"""An exact person-level epidemic under random mixing, which shares no code with hhjax."""

import random

import pandas as pd


def snapshots(sizes, w, b, gamma, times, seed):
    """Who is infected at each time, as a list of sets of (household, person)."""
    generator = random.Random(seed)
    everyone = [(home, person) for home, size in enumerate(sizes) for person in range(size)]
    infected = generator.sample(everyone, len(everyone) // 3)
    is_infected = set(infected)
    # Every infected person tries at the rate of the largest household; tries at no one do nothing.
    rate = gamma + b + w * max(sizes)
    now, states = 0.0, []
    for time in times:
        while (now := now + generator.expovariate(rate * len(infected))) < time:
            index, draw = generator.randrange(len(infected)), generator.random() * rate
            home = infected[index][0]
            if draw < gamma:
                is_infected.remove(infected[index])
                infected[index] = infected[-1]
                infected.pop()
                continue
            if draw < gamma + b:
                target = generator.choice(everyone)
                reachable = target[0] != home
            else:
                target = (home, int((draw - gamma - b) / w))
                reachable = target[1] < sizes[home]
            if reachable and target not in is_infected:
                is_infected.add(target)
                infected.append(target)
        now = time
        states.append(set(is_infected))
    return states


def cohort(w, b, gamma, *, households, visits, seed, sensitivity=1.0, specificity=1.0):
    """Results from a tenth of a settled town. A fifth of people are never tested, and a tenth of
    the others' results are lost."""
    generator = random.Random(seed + 1)
    sizes = [2, 3, 4, 5] * (10 * households // 4)
    states = snapshots(sizes, w, b, gamma, [12 / gamma + visit for visit in visits], seed)
    rows = []
    for home in range(households):
        for person in range(sizes[home]):
            if person and generator.random() < 0.2:
                continue
            for visit, infected in zip(visits, states, strict=True):
                chance = sensitivity if (home, person) in infected else 1 - specificity
                result = int(generator.random() < chance) if generator.random() > 0.1 else None
                rows.append((home, person, visit, result, sizes[home]))
    return pd.DataFrame(rows, columns=["household", "person", "time", "result", "size"])
