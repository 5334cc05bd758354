"""A study: how many events a replica has."""

from types import MappingProxyType

from hhjax.studies.ensemble import Ensemble


class Turnover(Ensemble):
    columns = ("f", "turnover")
    long_names = MappingProxyType({"turnover": "mean number of events in a replica"})

    def measure(self, replicas, point):
        events = replicas["events"]
        own = {"turnover": events.mean(), "turnover_se": events.std(ddof=1) / len(events) ** 0.5}
        return super().measure(replicas, point) | own
