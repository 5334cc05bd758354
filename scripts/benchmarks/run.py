"""Runs the benchmark's sections, each in a process of its own that is held to one core."""

import multiprocessing
import os
import sys
from importlib.metadata import version

SECTIONS = (
    "shapes",
    "kernels",
    "others",
    "populations",
    "people",
    "treatments",
    "stepping",
    "leaps",
    "few",
    "cores",
    "field",
)


def run_section(name: str) -> None:
    if name != "cores":
        # Before JAX starts its threads. On a GPU this holds only the host's side to one core.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import sections

    getattr(sections, name)()


def main(names: list[str]) -> None:
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"No section is called {unknown.pop()}. The sections are {', '.join(SECTIONS)}.")
    print(f"Python {sys.version.split()[0]}, JAX {version('jax')}", flush=True)
    for name in names or SECTIONS:
        process = multiprocessing.get_context("spawn").Process(target=run_section, args=[name])
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)


if __name__ == "__main__":
    main(sys.argv[1:])
