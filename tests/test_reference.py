"""The pages that docs/generate.py writes."""

import runpy
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture(scope="module")
def generated():
    return runpy.run_path(str(DOCS / "generate.py"))["generate"]()


def test_the_reference_is_current(generated):
    pages, _ = generated
    stored = {path.name: path.read_text(encoding="utf-8") for path in (DOCS / "reference").iterdir()}
    stale = [name for name in pages.keys() | stored.keys() if pages.get(name) != stored.get(name)]
    assert stale == [], "run python docs/generate.py"


def test_every_field_has_a_docstring(generated):
    _, undescribed = generated
    assert undescribed == []


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("agent.md", "| `backfill_days` | whole number from 1 to 90 | `28` |"),
        ("agent.md", '## `[actuators.power]` with `driver = "redfish"`'),
        ("agent.md", "## `[[site.queues]]`"),
        ("coordinator.md", "| `from` | text | Required |"),
        ("coordinator.md", "| `token` | secret | Required |"),
        ("coordinator.md", "| `grace_hours` | number from 1.5 to 72 | `4.0` |"),
        ("formats.md", "### Problem: `sites[].clusters[]`"),
        ("commands.md", "## tidewatt backtest"),
        ("routes.md", "### `POST /v1/alertmanager`"),
    ],
)
def test_keys_stand_as_a_user_writes_them(generated, page, text):
    assert text in generated[0][page]
