"""Simulated tables of a household study, and a way to compare what is read from them."""

import re
import shlex

import numpy as np
import pandas as pd

from hhjax.config.fit_section import FitSection
from hhjax.tables import read


def people(seed=0, households=36, times=(0, 31, 62), sizes=(2, 3, 4, 5), chance=0.3):
    """Persons are numbered from 1 in each household, and `serial` runs through the study."""
    rng = np.random.default_rng(seed)
    members = [(h, p + 1) for h in range(households) for p in range(rng.choice(sizes))]
    table = pd.DataFrame(
        [(h, p, serial, t) for serial, (h, p) in enumerate(members) for t in times],
        columns=["household", "person", "serial", "time"],
    )
    level = rng.beta(5 * chance, 5 * (1 - chance), households)[table.household]
    return table.assign(result=(rng.random(len(table)) < level).astype(int))


def survey(table):
    first = table[table.time == 0]
    return first.groupby("household").result.agg(size="size", infected="sum").reset_index()


def reading(data, **keys):
    if isinstance(data, pd.DataFrame):
        return read(FitSection(**keys), data)
    return read(FitSection(data=str(data), **keys))


def content(data, **keys):
    """What a fit would see, without names or order."""
    group = reading(data, **keys).groups[""]
    if not hasattr(group, "households") or hasattr(group, "size"):
        return [np.asarray(part).tolist() for part in group]
    return sorted(
        (h.size, h.times.tolist(), sorted(h.results.T.tolist())) for h in group.households
    )


def said(data, **keys):
    """The warnings, or the refusal."""
    try:
        return " ".join(reading(data, **keys).warnings)
    except ValueError as error:
        return str(error)


def advised(message, flag):
    """The values that a message gives a flag."""
    return shlex.split(re.search(rf"`(--{flag} [^`]*)`", message)[1])[1::2]
