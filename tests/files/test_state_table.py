"""A table on disk whose writes cost what changed."""

import errno
import itertools
import os
import random

import pytest

from tidewatt_runtime.state_table import StateTable


class Kept:
    """A dict and its table, as a daemon holds them."""

    def __init__(self, path):
        self.path = path
        self.table = StateTable(path, str)
        self.rows = self.table.load() or {}

    def change(self, **changes):
        self.rows = {name: row for name, row in (self.rows | changes).items() if row is not None}
        return self.table.save(changes, lambda: self.rows)

    def stored(self):
        return StateTable(self.path, str).load()


@pytest.fixture
def kept(tmp_path):
    made = Kept(tmp_path / "table.jsonl")
    assert made.change(web1="off", web2="off")
    return made


def full_disk(_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_change_adds_one_line_and_no_change_adds_nothing(kept):
    assert kept.change(web1=None, web3="on\nand on")
    assert kept.change()
    assert kept.path.read_text() == '{"web1":"off","web2":"off"}\n{"web1":null,"web3":"on\\nand on"}\n'
    assert kept.stored() == {"web2": "off", "web3": "on\nand on"}


def test_a_last_line_cut_at_any_byte_is_left_out_whole_and_spoils_no_later_save(kept):
    confirmed = kept.path.read_bytes()
    kept.change(web1="an", web2="fällt aus")
    content = kept.path.read_bytes()
    for length in range(len(confirmed), len(content)):
        kept.path.write_bytes(content[:length])
        restarted = Kept(kept.path)
        assert (restarted.rows, restarted.table.faults()) == ({"web1": "off", "web2": "off"}, [])
        assert restarted.change(web3="on")
        assert restarted.stored() == {"web1": "off", "web2": "off", "web3": "on"}


@pytest.mark.parametrize(
    "content", [b"", b'{"web1":"of', b'{"web1":7}\n', b'{}\n\0\0\0\n{"web1":"on"}\n', b"{}\n[]\n", b'{"\xff":"on"}\n']
)
def test_a_damaged_file_is_set_aside_and_reported(kept, content):
    kept.path.write_bytes(content)
    restarted = Kept(kept.path)
    assert restarted.rows == {}
    assert restarted.change(web3="on")
    assert kept.path.with_name("table.jsonl.damaged-1").read_bytes() == content
    assert "set aside" in restarted.table.faults()[0]


def test_a_file_that_cannot_be_read_is_not_replaced(tmp_path):
    (tmp_path / "table.jsonl").mkdir()
    kept = Kept(tmp_path / "table.jsonl")
    kept.path.rmdir()
    assert not kept.change(web1="off")
    assert not kept.path.exists()
    assert "cannot be read" in kept.table.faults()[0]


def test_a_failed_write_is_reported_and_made_good_by_the_next(kept, monkeypatch):
    confirmed = kept.path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_disk)
        assert not kept.change(web1="on")
        kept.path.write_bytes(confirmed + b'{"web1":"o')
        assert not kept.change()
    assert "No space left" in kept.table.faults()[0]
    assert kept.change()
    assert (kept.stored(), kept.table.faults()) == ({"web1": "on", "web2": "off"}, [])


def test_a_file_that_was_removed_is_written_whole(kept):
    kept.path.unlink()
    assert kept.change(web3="on")
    assert kept.stored() == {"web1": "off", "web2": "off", "web3": "on"}


def test_the_file_is_compacted_before_its_changes_outgrow_it(kept):
    kept.change(large="x" * 100_000)
    sizes = []
    for number in range(50):
        kept.change(web1=f"{number:10000}")
        sizes.append(kept.path.stat().st_size)
    assert max(sizes) <= 2 * 110_100
    assert sum(after < before for before, after in itertools.pairwise(sizes)) == 4  # one write in eleven
    assert kept.stored() == kept.rows


@pytest.mark.parametrize("seed", range(5))
def test_every_confirmed_save_can_be_read_back_whatever_came_before(tmp_path, monkeypatch, seed):
    rng, kept = random.Random(seed), Kept(tmp_path / "table.jsonl")
    for _ in range(150):
        names = rng.sample("abcdefgh", rng.randrange(4))
        changes = {name: rng.choice([None, name * rng.randrange(9000)]) for name in names}
        fails = rng.random() < 0.1
        monkeypatch.setattr(os, "fsync", full_disk if fails else lambda _: None)
        saved = kept.change(**changes)
        assert saved or fails
        if saved:
            assert kept.stored() == kept.rows
        elif kept.path.exists() and rng.random() < 0.5:
            kept.path.write_bytes(kept.path.read_bytes() + b'{"a":"')
        if rng.random() < 0.05:
            kept = Kept(kept.path)
            assert kept.table.faults() == []
