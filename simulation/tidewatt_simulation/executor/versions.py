"""The code that a result depends on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("tidewatt_models", "tidewatt_runtime", "tidewatt_agents", "tidewatt_controller", "tidewatt_simulation")
_LIBRARIES = ("highspy", "linopy", "numpy", "pandas", "pydantic", "scikit-learn", "scipy")


@cache
def code_versions() -> dict[str, str]:
    """The versions by name. tidewatt's has a digest of its source, since two checkouts can share a number."""
    return {
        "tidewatt": f"{version('tidewatt')}+{_source_digest()}",
        "Python": ".".join(platform.python_version_tuple()[:2]),
        **{name: version(name) for name in _LIBRARIES},
    }


def _source_digest() -> str:
    digest = hashlib.sha256()
    for package in _PACKAGES:
        spec = find_spec(package)
        assert spec
        assert spec.origin
        folder = Path(spec.origin).parent
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*.py")):
            digest.update(f"{package}/{name}\0{(folder / name).read_text(encoding='utf-8')}\0".encode())
    return digest.hexdigest()[:12]
