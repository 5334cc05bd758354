"""The `initial:`, `simulation:` and `critical:` sections of a config."""

from typing import Annotated, Any

from hhjax import limits
from hhjax.config.base import ORDER, STEP, TIME, Section, described
from hhjax.config.values import (
    Number,
    Reader,
    Sweep,
    choice,
    one_of,
    shown,
)
from hhjax.names import METHODS

_RECORDS = ("infected", "households", "spreading")


def _read_record(value: Any) -> list[str]:
    names = [choice(*_RECORDS)(item) for item in (value if isinstance(value, list) else [value])]
    return [name for name in _RECORDS if name in names]


_NAME_SCHEMA = {"type": ["string", "integer"]}


def _read_households(value: Any) -> list[str]:
    """As text, since only the layout knows whether they are names or numbers."""
    given = value if isinstance(value, list) else [value]
    if not given:
        raise ValueError("needs at least one household, as in [0].")
    names: dict[str, None] = {}
    for item in given:
        is_whole = type(item) in (int, float) and abs(item) < 1e40 and item % 1 == 0
        if not is_whole and not isinstance(item, str):
            raise ValueError(f"{shown(item)} is no name or whole number. Give its name as text.")
        name = str(int(item)) if is_whole else item.strip()
        if name in names:
            raise ValueError(f"lists {shown(name)} twice. Give each household once.")
        names[name] = None
    return list(names)


class InitialSection(Section):
    fraction: Annotated[Any, Reader(Number(0, 1))] = described(
        "Chance that each person starts infected."
    )
    count: Annotated[
        Any, Reader(Number(0, limits.HOUSEHOLDS * limits.HOUSEHOLD_SIZE, whole=True))
    ] = described("Number of people, chosen at random, who start infected.")
    steady: bool = described("Draw each household from the SCF's steady state.", False)
    households: Annotated[
        Any, Reader(_read_households, _NAME_SCHEMA, {"type": "array", "items": _NAME_SCHEMA})
    ] = described("Everyone in these starts infected: names on a network, else numbers from 0.")


class SimulationSection(Section):
    method: Annotated[Any, one_of(*METHODS)] = described("How replicas are advanced.", "exact")
    tau: Annotated[Any, Reader(Sweep(STEP))] = described("Step of tau_leap or sequential.")
    order: Annotated[Any, Reader(ORDER)] = described(
        "Power of tau in tau_leap's bias; 2 by default."
    )
    replicas: Annotated[Any, Reader(Number(1, limits.REPLICAS, whole=True))] = described(
        "Independent runs.", 1024
    )
    t_max: Annotated[Any, Reader(TIME)] = described("Time at which replicas stop.")
    sample_every: Annotated[Any, Reader(STEP)] = described(
        "Time between samples; 1 / gamma by default."
    )
    times: Annotated[Any, Reader(Sweep(TIME, limits.SAMPLES))] = described(
        "Sample times, in place of sample_every."
    )
    burn_in: Annotated[Any, Reader(TIME)] = described(
        "Summaries use the samples from here on; t_max / 2 by default."
    )
    seed: Annotated[Any, Reader(Number(0, 2**64 - 1, whole=True))] = described(
        "Fixes every random number."
    )
    quasi_stationary: bool = described(
        "Restart a replica that would die from its pool's past.", False
    )
    record: Annotated[
        Any, Reader(_read_record, {"type": "array", "items": {"enum": list(_RECORDS)}})
    ] = described("What to keep of each replica at each sample.", ["infected"])
    baseline: str | None = described("The case against which the others' savings are counted.")


class CriticalSection(Section):
    precision: Annotated[Any, Reader(Number(1e-6, 0.1))] = described(
        "Relative standard error wanted for b_c or b_peak.", 0.005
    )
    exponents: bool = described("Also measure delta, beta_over_nu and z.", False)
