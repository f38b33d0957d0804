import subprocess

from support.warm import warm_python


def tidewatt(*arguments, **options):
    """Run the real command to its end, in a process of its own."""
    command = [warm_python(), "-m", "tidewatt", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
