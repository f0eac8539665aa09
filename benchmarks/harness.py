"""Timing, memory and reporting shared by the benchmarks."""

import importlib.util
import json
import os
import subprocess
import sys
import time


def timed(action):
    """(seconds, what `action` returned)."""
    start = time.perf_counter()
    value = action()
    return time.perf_counter() - start, value


def report(name, figure, target="", detail=""):
    print(f"{name:<46}{figure:<24}{target:<18}{detail}".rstrip(), flush=True)


def skip(name, peer):
    report(name, f"skipped: {peer} is not installed")


def installed(module):
    return importlib.util.find_spec(module) is not None


def isolated(function, *arguments):
    """(peak memory in bytes, JSON result) of a module-level function, in a one-thread process."""
    module = sys.modules[function.__module__].__spec__.name
    program = (
        f"import json; from {module} import {function.__name__} as run;"
        "from benchmarks.harness import peak_memory;"
        f"value = run(*{arguments!r}); print(json.dumps([peak_memory(), value]))"
    )
    one_thread = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    command = [sys.executable, "-c", program]
    run = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=one_thread)
    return json.loads(run.stdout.splitlines()[-1])


def peak_memory():
    """This process's peak resident memory in bytes."""
    if sys.platform == "linux":  # ru_maxrss would include the parent's peak.
        with open("/proc/self/status") as status:
            return next(1024 * int(line.split()[1]) for line in status if "VmHWM" in line)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
