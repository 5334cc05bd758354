"""The figure of the study."""

from hhjax.plots.style import panels
from hhjax.plots.sweeps import against


def draw(dataset):
    figure, (panel,) = panels(1)
    against(panel, dataset, "L", "turnover", "events")
    return figure
