"""Studies, layouts and methods by name. It imports nothing, so a config is checked at once."""

# Each name is a module in `studies`, which holds this class, and a module in `plots`.
STUDIES = {
    "ensemble": "Ensemble",
    "scf": "Scf",
    "finite_size": "FiniteSize",
    "range": "Range",
    "critical": "Critical",
    "fit": "Fit",
}

# Each name is a config's section, and a module in `model.layouts` that holds this class.
LAYOUTS = {"ring": "Ring", "torus": "Torus", "network": "Network"}

# Each method's engine for a numeric L and for `L: all`, as module and class in `engines`.
METHODS = {
    "exact": ("exact_ring.ExactRing", "exact_mixing.ExactMixing"),
    "tau_leap": ("leap_ring.LeapRing", "leap_mixing.LeapMixing"),
    "sequential": ("sequential.Sequential", "sequential.Sequential"),
}
