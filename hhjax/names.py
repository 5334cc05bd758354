"""Studies, layouts, methods and kernels by name. It imports nothing, so checks are quick."""

# Each name is a module in `studies`, which holds this class, and a module in `plots`.
STUDIES = {
    "ensemble": "Ensemble",
    "scf": "Scf",
    "finite_size": "FiniteSize",
    "range": "Range",
    "critical": "Critical",
    "lifetime": "Lifetime",
    "fit": "Fit",
}

# Each name is a config's section, and a module in `model.layouts` that holds this class.
LAYOUTS = {"ring": "Ring", "torus": "Torus", "network": "Network"}

# Each method's engines, as module and class in `engines`. The first that takes a point runs it.
METHODS = {
    "exact": (
        "persons.ExactPersons",
        "exact.ExactCumulativeCounts",
        "exact.ExactCaseList",
        "uneven.ExactTokens",
    ),
    "tau_leap": (
        "leap_placed.PlacedLeap",
        "leap_mixing.LikePeopleMixingLeap",
        "leap_members.MembersMixingLeap",
    ),
    "sequential": ("sequential.Sequential",),
}

# Each compiled kernel, a module in `kernels`, with the platform on which it is the default.
KERNELS = {"native": "cpu", "warp": "gpu"}
