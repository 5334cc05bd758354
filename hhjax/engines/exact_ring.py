"""Exact events on the ring. An attempt costs the same for any `n`, `m` and `L`."""

from jax import Array

from hhjax.engines import roster
from hhjax.engines.attempts import ExactEngine
from hhjax.engines.contract import Point
from hhjax.engines.roster import Flat, Found, Roster, Write

Opened = tuple[Flat, Write]


class ExactRing(ExactEngine):
    has_positions = True

    def seconds(self, point: Point) -> float:
        return 12e-9 * point.activity * point.typical_infected

    def populate(self, census: Array) -> Roster:
        return roster.enrol(census, self.n)

    def census(self, population: Roster) -> Array:
        return population.counts

    def open(self, population: Roster) -> Opened:
        return roster.open_roster(population)

    def close(self, opened: Opened) -> Roster:
        return roster.close_roster(*opened)

    def find(
        self, opened: Opened, infected: Array, person: Array, offset: Array
    ) -> tuple[Found, Array]:
        flat = roster.apply_write(*opened)
        return roster.find(flat, person, roster.home_of(flat, person) + offset, self.m)

    def change(self, found: Found, infected: Array, count: Array, change: Array) -> Opened:
        return found.flat, roster.plan_write(found, infected, count, change)
