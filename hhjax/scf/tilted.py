"""One household under a force that varies in time, with its infected time discounted.

`Z` is the mean of `exp(-integral of g k dt)` for a household under the force `h`. Its backward
equation is linear, and is solved on elements of time by the upwind discontinuous Galerkin method,
which is of order 9, L-stable, and its own adjoint when time is reversed.

Arrays run backward in time, as (element, k, node). Rates are in units of `gamma`.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from hhjax.household import Rates, States, steady_state
from hhjax.scf.unit_rates import edges_per_unit

NODES = 5


def _element() -> tuple[np.ndarray, ...]:
    """On 0..1: Gauss's nodes and weights, what enters and leaves, and the upwind derivative."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    # Barycentric forms keep a constant to the last digit, on which a small action depends.
    gaps = nodes[:, None] - nodes + np.eye(NODES)
    barycentric = 1 / gaps.prod(axis=1)
    derivative = barycentric / barycentric[:, None] / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    start = barycentric / nodes / np.sum(barycentric / nodes)
    entry = start / weights
    return nodes, weights, entry, start[::-1], derivative + np.outer(entry, start)


POSITIONS, WEIGHTS, _ENTRY, _EXIT, _DERIVATIVE = _element()


def _all_well(n: int) -> np.ndarray:
    """The chance that `j` given people are all well when `k` are infected, as (k, j)."""
    k = np.arange(n + 1)
    return comb(n - k[:, None], k) / comb(n, k)


def extinction_chances(chances: np.ndarray) -> np.ndarray:
    """That `k` cases in one household start no epidemic, from the steady chances, by duality."""
    return chances @ _all_well(len(chances) - 1)


@functools.cache
def is_self_dual() -> bool:
    """Whether the process, traced back in time, is itself, with a discount for its force."""
    states = States.of(4)
    rates = Rates(w=0.7, force=0.0, gamma=1.3)
    dual = states.generator(rates) - 0.4 * np.diag(states.cases)
    forward = states.generator(rates._replace(force=0.4))
    return np.allclose(forward @ _all_well(4), _all_well(4) @ dual.T, rtol=0, atol=1e-12)


def _inverses(states: States, edge_rates: np.ndarray, leaks: np.ndarray) -> np.ndarray:
    """Of each element's equations, as (element, k, node, k and node).

    `edge_rates` are (element, node, edge). The counts are eliminated from the top, in a form that
    subtracts no rate from another, so slow leaks keep their digits.
    """
    elements, counts = leaks.shape[:2]
    blocks = edge_rates[..., None] * np.eye(NODES)[:, None]
    rates: list[dict[int, np.ndarray]] = [{} for _ in range(counts)]  # from each count, to others
    for edge, (source, target) in enumerate(zip(*states.edges[:2], strict=True)):
        rates[source][target] = rates[source].get(target, 0) + blocks[:, :, edge]
    leaks = leaks.copy()
    inverses = np.tile(np.eye(counts * NODES).reshape(counts, NODES, -1), (elements, 1, 1, 1))
    for top in reversed(range(counts)):
        pivot = np.linalg.inv(leaks[:, top] + sum(rates[top].values()))
        inverses[:, top] = pivot @ inverses[:, top]
        rates[top] = {below: pivot @ rate for below, rate in rates[top].items()}
        for k in (k for k in range(top) if top in rates[k]):
            rise = rates[k].pop(top)
            leaks[:, k] += rise @ pivot @ leaks[:, top]
            inverses[:, k] += rise @ inverses[:, top]
            for below in rates[top].keys() - {k}:
                rates[k][below] = rates[k].get(below, 0) + rise @ rates[top][below]
    for k in range(1, counts):
        for below, chance in rates[k].items():
            inverses[:, k] += chance @ inverses[:, below]
    return inverses


class Tilted(NamedTuple):
    states: States
    log_mean: float  # log Z
    backward: np.ndarray  # the mean discount still to come, given the count
    forward: np.ndarray  # the slope of log Z in a source of `backward`
    inverses: np.ndarray
    entries: np.ndarray  # (element, k, node, k): the response to what enters an element

    @classmethod
    def solve(
        cls, states: States, endemic: Rates, widths: np.ndarray, h: np.ndarray, g: np.ndarray
    ) -> "Tilted":
        """The household starts steady at the `endemic` rates, and ends near extinction."""
        chances = steady_state(states, endemic)
        discounts = (states.cases[:, None] * g[:, None])[..., None] * np.eye(NODES)
        leaks = _DERIVATIVE / widths[:, None, None, None] + discounts
        inverses = _inverses(states, states.edge_rates(endemic._replace(force=h[..., None])), leaks)
        shape = leaks.shape[:3]
        blocks = inverses.reshape(*shape, *shape[1:])
        entries = blocks @ _ENTRY / widths[:, None, None, None]
        backward = np.empty(shape)
        forward = np.empty(shape)
        values = extinction_chances(chances)
        weights = chances
        for element, entry in enumerate(entries):
            backward[element] = entry @ values
            values = backward[element] @ _EXIT
        for element in reversed(range(len(widths))):
            forward[element] = np.tensordot(np.outer(weights, _EXIT), blocks[element])
            weights = forward[element] @ _ENTRY / widths[element]
        mean = chances @ values
        return cls(states, np.log(mean), backward, forward / mean, inverses, entries)

    def _edges(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the edges that depend on this rate: sources, targets, and rates per unit of it."""
        rates = edges_per_unit(self.states, name)
        source, target = self.states.edges[:2]
        return source[rates > 0], target[rates > 0], rates[rates > 0, None]

    def _source_per_unit(self, name: str) -> np.ndarray:
        """What a unit of this rate adds to the backward equation."""
        source, target, rates = self._edges(name)
        changes = rates * (self.backward[:, target] - self.backward[:, source])
        return np.eye(len(self.states.kind))[:, source] @ changes

    def _sources(self) -> np.ndarray:
        """What a unit of `g`, and one of `h`, adds to it."""
        discount = -self.states.cases[:, None] * self.backward
        return np.stack([discount, self._source_per_unit("force")])

    def _sinks(self) -> np.ndarray:
        """The same for the forward equation."""
        source, target, rates = self._edges("force")
        each = np.eye(len(self.states.kind))
        flows = (each[:, target] - each[:, source]) @ (rates * self.forward[:, source])
        return np.stack([-self.states.cases[:, None] * self.forward, flows])

    def slope_in(self, name: str) -> float:
        return float(np.sum(self.forward * self._source_per_unit(name)))

    def slopes(self) -> np.ndarray:
        """Of log Z, in `g` and in `h` at each node: (2, nodes)."""
        return np.sum(self.forward * self._sources(), axis=2).reshape(2, -1)

    def curvatures(self) -> np.ndarray:
        """The second derivatives of log Z: (2, nodes, 2, nodes)."""
        elements, counts, _ = self.backward.shape
        sources = self._sources()
        sinks = self._sinks()
        blocks = self.inverses.reshape(elements, counts, NODES, counts, NODES)
        own = np.einsum("ekilj,oelj->ekioj", blocks, sources)
        pairs = np.zeros((2, elements, NODES, 2, elements, NODES))
        entering = np.zeros((counts, 2, elements, NODES))
        for element in range(elements):
            response = np.tensordot(self.entries[element], entering, 1)
            response[:, :, :, element] += own[element]
            pairs[:, element] = np.einsum("oki,kipej->oipej", sinks[:, element], response)
            entering = np.tensordot(_EXIT, response, (0, 1))
        slopes = self.slopes().ravel()
        ordered = pairs.reshape(len(slopes), -1)
        return (ordered + ordered.T - np.outer(slopes, slopes)).reshape(2, -1, 2, elements * NODES)
