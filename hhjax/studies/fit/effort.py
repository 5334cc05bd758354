"""How long a fit takes, and how far it has got. Seconds are estimates for one core."""

from collections.abc import Sequence

from hhjax.fitting.contribution import DESIGNS
from hhjax.fitting.data import Data, People, Series
from hhjax.fitting.following import PLANNING_SECONDS, approximate_seconds
from hhjax.fitting.landscape import Problem
from hhjax.workspace import Workspace

_COMPILING_SECONDS = 6.0
_UNSEEN_SECONDS = 0.5


class Meter:
    """Credits a unit's seconds as its work is done, and ends the work when asked to.

    No one knows how many steps a search will take. So when the expected work runs out, the rest is
    taken to be a fixed share of what is done, and the progress slows but never stands still.
    """

    def __init__(self, workspace: Workspace, seconds: float) -> None:
        self._workspace, self._unpaid = workspace, seconds
        self._expected, self._done = seconds, 0.0

    def expect(self, seconds: float) -> None:
        """The work that is left from here."""
        self._expected = self._done + seconds

    def beat(self, seconds: float) -> None:
        self._workspace.raise_if_stopped()
        self._done += seconds
        # A credit before the programs are compiled would make that wait look like the pace.
        if self._done > min(_UNSEEN_SECONDS, self._expected / 20):
            left = max(self._expected - self._done, self._done / 5)
            self._pay(self._unpaid * seconds / (seconds + left))

    def finish(self) -> None:
        self._pay(self._unpaid)

    def _pay(self, seconds: float) -> None:
        self._unpaid -= seconds
        self._workspace.credit(seconds)


def guessed_seconds(data: Data, free: int, shared: int) -> float:
    """From the data alone, before any table is made."""
    if isinstance(data, Series):
        return 25.0 + 7 * data.size
    homes = [h for h in data.households if len(h.times) > 1] if isinstance(data, People) else []
    each = 5e-4 + sum(approximate_seconds(home.size, len(home.times)) for home in homes)
    planning = PLANNING_SECONDS * sum(len(home.times) for home in homes)
    return _COMPILING_SECONDS + planning + each * _evaluations(free, shared, bool(homes))


def search_seconds(problems: Sequence[Problem], shared: int) -> float:
    return sum(p.seconds * _evaluations(len(p.free), shared, bool(p.followed)) for p in problems)


def _evaluations(free: int, shared: int, follows_people: bool) -> int:
    """As counted in typical fits."""
    alone = 30 + 65 * free + (0 if follows_people else 200)
    return alone + (100 + 3 * DESIGNS.get(shared, (5,))[0] ** shared if shared else 0)
