"""The likelihood of each kind of household data, and the fit of it.

`base` is the interface, over the table in `parameters`. `steady` is the likelihood of surveys and
of people, `series` that of prevalence over time, and `ranged/` that of a survey at finite range.
"""

LARGEST_HOUSEHOLD = 50
