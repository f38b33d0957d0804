"""The process that explains one site. It reads the site's name on a line, and then the plan with its problem."""

import sys

from tidewatt_controller.overview.explained import explained
from tidewatt_controller.overview.records import PlannedProblem
from tidewatt_controller.planning.worker import detached_output, memory_limit

_TIME_LIMIT_SECONDS = 30
_NICENESS = 19  # the solver comes first
_MEMORY_LIMIT_MIB = 2048


def main() -> None:
    with detached_output(_NICENESS) as output:
        site = sys.stdin.buffer.readline().decode().removesuffix("\n")
        planned = PlannedProblem.model_validate_json(sys.stdin.buffer.read())
        with memory_limit(_MEMORY_LIMIT_MIB):
            output.write(explained(planned, site, None, None, _TIME_LIMIT_SECONDS).model_dump_json())


if __name__ == "__main__":
    main()
