"""Runs a command and saves what it used. A child's peak memory starts at its parent's size, so
the parent has to be this small."""

import json
import os
import sys
import time
from pathlib import Path

report, *command = sys.argv[1:]
started = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(command[0], command, os.environ), 0)
used = {
    "seconds": time.perf_counter() - started,
    "cpu": usage.ru_utime + usage.ru_stime,
    "megabytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6,
}
Path(report).write_text(json.dumps(used))
sys.exit(os.waitstatus_to_exitcode(status))
