"""The fit of a survey at finite range.

`nodes` simulates, `patches` fits a `correction` to the SCF through the nodes, `corrected` is the
likelihood under one, and `search` chooses where and how much to simulate.
"""

TARGET = 0.1  # the Monte Carlo error, over the statistical one
