"""The SCF for a table of people, written out person by person, to check `hhjax.scf` against."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from support import reference

from hhjax.household import States, detection_generator, round_of
from hhjax.model.programme import Change, Factors

TABLE = reference("people")["people"]


class PlainField:
    """Each household comes once for each node of the spread and each set of uniform numbers."""

    def __init__(self, w, b, gamma, importation=0.0, spread=0.0, nevers=(), table=TABLE):
        self.rates = np.array([w, b, gamma, importation])
        table = {name: np.array(values) for name, values in table.items()}
        nodes, weights = np.polynomial.hermite_e.hermegauss(16 if spread else 1)
        edges = np.array([0, *nevers, 1])
        self.homes = []
        matrices, shares, cases = [], [], []
        for home in np.unique(table["household"]):
            own = {name: values[table["household"] == home] for name, values in table.items()}
            n = len(own["household"])
            x = np.array(list(itertools.product((0, 1), repeat=n)))
            change = x[None] - x[:, None]
            single = np.abs(change).sum(axis=2) == 1
            up = single * ((change == 1) @ own["susceptibility"])
            down = single * ((change == -1) @ own["recovery"])
            bands = list(itertools.product(range(len(edges) - 1), repeat=n))
            for (z, weight), band in itertools.product(zip(nodes, weights, strict=True), bands):
                exposure = own["exposure"][0] * np.exp(spread * z - spread**2 / 2)
                parts = x.sum(axis=1)[:, None] * up, exposure * up, down
                matrices.append([part - np.diag(part.sum(axis=1)) for part in parts])
                share = weight / weights.sum() * np.diff(edges)[list(band)].prod()
                shares += [share / len(table["household"])] * len(x)
                cases += [*x.sum(axis=1)]
                self.homes.append((States.of([1] * n), own["type"] == "child", edges[list(band)]))
        self.parts = [block_diag(*each) for each in zip(*matrices, strict=True)]
        self.reading = np.multiply(shares, cases)

    def drift(self, _, chances, factors, detected):
        w, b, gamma, importation = self.rates * factors
        weights = w, b * self.reading @ chances + importation, gamma
        return sum(x * (chances @ part) for x, part in zip(weights, self.parts, strict=True)) + (
            chances @ detected
        )

    def start(self, fraction):
        counts = [states.counts for states, _, _ in self.homes]
        return np.concatenate([np.where(x, fraction, 1 - fraction).prod(axis=1) for x in counts])

    def course(self, times, chances, changes=()):
        """The levels, and the last chances."""
        stops = [(c.time, c) for c in changes] + [(time, None) for time in times]
        now, last, levels = 0.0, Change(0.0, Factors()), []
        detected = 0 * self.parts[0]
        for time, change in sorted(stops, key=lambda stop: stop[0]):
            options = {"args": (last.factors, detected), "rtol": 1e-10, "atol": 1e-13}
            chances = solve_ivp(self.drift, (now, time), chances, "DOP853", **options).y[:, -1]
            now = time
            if change is None:
                levels.append(self.reading @ chances)
                continue
            if change.detection != last.detection:
                found = (detection_generator(home[0], change.detection) for home in self.homes)
                detected = block_diag(*(each.toarray() for each in found))
            last = change
            if change.treat:
                rounds = (round_of(s, change, 1 * t, u < change.never) for s, t, u in self.homes)
                chances = chances @ block_diag(*(each.chances.toarray() for each in rounds))
        return np.array(levels), chances
