"""Whole `hhjax fit` commands on simulated studies, with nothing compiled, beside R's msm.

python scripts/benchmarks/fits.py [STUDY...]

The row of msm needs `Rscript` and the package msm, such as conda-forge's `r-msm`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WRITER = Path(__file__).parents[1] / "validate_visits.py"
TEST = "--sensitivity 0.9 --specificity 0.98"
FLAGS = {
    "alone": "",
    "alone_20000": "",
    "sites": "--group-by site --shared w --effect susceptibility=age --cut age=5,15",
    "cohort": "--free exponent --season 365.25 --effect susceptibility=age --cut age=15",
    "groups": TEST,
}
# msm conditions on each person's first result, where hhjax starts from the steady state.
MSM = """
library(msm)
data <- transform(read.csv("alone.csv"), state = result + 1)
start <- rbind(c(0, 0.005), c(0.03, 0))
seconds <- system.time(fit <- msm(state ~ time, household, data, qmatrix = start))[["elapsed"]]
rates <- qmatrix.msm(fit, ci = "none")
cat(seconds, "s for the maximum; outside_force", rates[1, 2], "gamma", rates[2, 1])
"""


def timed(folder: str, *command: object) -> tuple[float, str]:
    environment = os.environ | {"HHJAX_CACHE": tempfile.mkdtemp(dir=folder)}
    started = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - started, done.stdout.decode()


def main(names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name in names or FLAGS:
            timed(folder, sys.executable, WRITER.resolve(), "write", name, f"{name}.csv")
            fit = sys.executable, "-m", "hhjax", "fit", f"{name}.csv", *FLAGS[name].split()
            seconds, report = timed(folder, *fit)
            print(f"{name}: {seconds:.1f} s", flush=True)
            if name == "alone" and shutil.which("Rscript"):
                rows = [line.split() for line in report.splitlines()]
                print(
                    "  hhjax:",
                    *(" ".join(r[:2]) for r in rows if r[:1] in (["outside_force"], ["gamma"])),
                )
                print(
                    "  msm: {:.1f} s as a process, and {}".format(
                        *timed(folder, "Rscript", "-e", MSM)
                    )
                )


if __name__ == "__main__":
    main(sys.argv[1:])
