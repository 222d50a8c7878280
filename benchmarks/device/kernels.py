"""Where a program's time goes on the device."""

import collections
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

SHOWN = 40


def profile(run: Callable[[], Any]) -> dict[str, Any]:
    """The kernels that one run launches, the seconds that they take, and the dearest of them."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = options.host_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            run()
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds, calls = collections.defaultdict(float), collections.Counter()
    for plane in trace.planes:
        for line in plane.lines:
            for event in line.events if line.name.startswith("Stream") else ():
                seconds[event.name] += event.duration_ns / 1e9
                calls[event.name] += 1
    dearest = sorted(seconds, key=seconds.__getitem__, reverse=True)[:SHOWN]
    return {
        "launches": calls.total(),
        "busy": sum(seconds.values()),
        "dearest": [(name[:90], calls[name], seconds[name]) for name in dearest],
    }
