"""2,000 small cycles of the real agent, coordinator, planner and store, alone in a process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys
from pathlib import Path
import psutil
from support.scenarios import inputs_of, site
from tidewatt_models.planner import RollingPlanner
from tidewatt_simulation.backtest.loop import Loop

folder, me, seen = Path(sys.argv[1]), psutil.Process(), {}
inputs = inputs_of(folder, [site("a")], days=21, step_minutes=15, tick_minutes=15, window_hours=1)
loop = Loop(inputs, RollingPlanner().plan, folder, ledger=True)
for cycle in range(1, 2001):
    assert loop.decide().outcome == "ok"
    loop.advance()
    if cycle in (200, 2000):
        seen[cycle] = me.memory_info().rss, me.num_threads(), me.num_fds(), len(list(folder.rglob("*")))
print(json.dumps(seen))
"""


def test_memory_threads_and_files_do_not_accumulate(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT, tmp_path], cwd=Path(__file__).parents[1], env=environment
    )
    (early_bytes, *early), (late_bytes, *late) = json.loads(output).values()
    assert late_bytes <= 1.1 * early_bytes
    assert late == early
