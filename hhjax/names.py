"""The studies and methods by name. It imports nothing, so that a config is checked at once."""

# Each name is a module in `studies`, which holds this class, and a module in `plots`.
STUDIES = {
    "ensemble": "Ensemble",
    "scf": "Scf",
    "finite_size": "FiniteSize",
    "range": "Range",
    "critical": "Critical",
    "fit": "Fit",
}

# Each method's engine for a numeric L and for `L: all`, as module and class in `engines`.
METHODS = {
    "exact": ("exact_ring.ExactRing", "exact_mixing.ExactMixing"),
    "tau_leap": ("leap_ring.LeapRing", "leap_mixing.LeapMixing"),
    "sequential": ("sequential.Sequential", "sequential.Sequential"),
}
