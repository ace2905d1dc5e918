"""Time recsurv-sm beside its peers, check that the answers agree, and print the ratios.

    python benchmarks/run.py [JOB ...] [--data FOLDER]

Each contender runs in a process of its own, one after another, on one thread. Times are the median
wall time of a warm call, formula and standard errors included; reading the data is not. Memory is
the whole process's peak. A peer that is not installed is reported and passed over. The exit status
is 1 if any answer disagrees.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from jobs import JOBS, write_data

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
MODULES = {"PyPI survival": "survival", "lifelines": "lifelines", "statsmodels": "statsmodels"}


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, {memory:.0f} GiB; "
        f"Python {platform.python_version()}; load {os.getloadavg()[0]:.1f}"
    )


def measure(entry, path):
    """One contender's seconds, peak megabytes and answer; or why it has none."""
    task = json.dumps({"path": str(path), **entry})
    if entry["tool"].startswith("R "):
        command, present = ["Rscript", str(HERE / "contender.R"), task], shutil.which("Rscript")
    else:
        command = [sys.executable, str(HERE / "contender.py"), task]
        present = find_spec(MODULES.get(entry["tool"], "recsurv_sm"))
    if not present:
        return "not installed"
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | ONE_THREAD)
    if done.returncode:
        return "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1]
    return json.loads(done.stdout.splitlines()[-1])


def disagreement(ours, theirs):
    """The largest gap in a coefficient, in standard errors, or in a standard error, relatively."""
    size = len(theirs["coef"])
    coef, se = np.array(ours["coef"][:size]), np.array(ours["se"][:size])
    return max(np.abs((theirs["coef"] - coef) / se).max(), np.abs(theirs["se"] / se - 1).max())


def run_job(name, job, folder, source):
    """Print a row for each contender, and return whether all agree with the first."""
    print(f"\n## {name}: {job['title']}\n")
    print(
        "| contender | seconds | time / first | peak MB | gap from first |\n|---|---|---|---|---|"
    )
    first, agree = None, True
    for entry in job["contenders"]:
        label = entry.get("label", entry["tool"])
        found = measure(entry, write_data(entry.get("data", job["data"]), folder, source))
        if isinstance(found, str):
            print(f"| {label} | {found} | | | |", flush=True)
            if first is None:
                return False
            continue
        first, gap = first or found, ""
        if "within" in entry:
            distance = disagreement(first, found)
            agree &= distance <= entry["within"]
            gap = f"{distance:.1g}" + ("" if distance <= entry["within"] else " DISAGREES")
        seconds = found["seconds"] * entry.get("times", 1)
        row = (
            label,
            f"{seconds:.3g}",
            f"{seconds / first['seconds']:,.1f}",
            f"{found['mb']:,.0f}",
            gap,
        )
        print(f"| {' | '.join(row)} |", flush=True)
    return agree


def start_up(folder):
    """Whole commands, from a new interpreter whose bytecode is cached, as after pip install."""
    cached = os.environ | {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    cached.pop("PYTHONDONTWRITEBYTECODE", None)

    def once(*arguments, **env):
        start = time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, check=True, capture_output=True, env=cached | env)
        return time.perf_counter() - start

    def seconds(*arguments):
        once(*arguments)
        return np.median([once(*arguments) for _ in range(5)])

    print("\n## start-up\n\n| command | seconds |\n|---|---|")
    print(f"| recsurv-sm --help | {seconds('-m', 'recsurv_sm', '--help'):.2f} |")
    print(f"| import statsmodels.api | {seconds('-c', 'import statsmodels.api'):.2f} |")
    print(f"| recsurv-sm demo | {seconds('-m', 'recsurv_sm', 'demo'):.2f} |")
    cold = once("-m", "recsurv_sm", "demo", NUMBA_CACHE_DIR=str(folder / "compiled"))
    print(f"| recsurv-sm demo, compiling | {cold:.1f} |")


def main():
    names = [*JOBS, "start-up"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}")
    parser.add_argument(
        "--data", type=Path, help="a folder with paper_sample.csv; without it, one is simulated"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(names):
        parser.error(f"no job is named {', '.join(sorted(unknown))}")
    print(hardware())
    print("The paper's cohort is", "read from --data." if arguments.data else "simulated.")
    agree = True
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.jobs or names:
            if name == "start-up":
                start_up(Path(folder))
            else:
                agree &= run_job(name, JOBS[name], Path(folder), arguments.data)
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
