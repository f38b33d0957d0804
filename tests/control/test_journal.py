"""Every fault of a cycle shows, however many there are."""

from hypothesis import given
from hypothesis import strategies as st

from tidewatt_agents.reconcile.journal import Journal


def refuse():
    raise OSError("refused")


def test_a_fault_of_a_thousand_servers_hides_no_other_and_stays_short():
    journal = Journal("control", ["power", "drain"])
    for number in range(1000):
        journal.do("power", f"switch 'web-{number}' on", refuse)
    journal.drift("power", "'db' did not shut down")
    journal.drift("power", "'gpu' was started by somebody else")
    for cause in ("no socket", "HTTP 403", "HTTP 403"):
        journal.fault("drain", f"cannot be read: {cause}")
    assert journal.faults["drain"] == "cannot be read: no socket; cannot be read: HTTP 403"
    assert journal.faults["power"].split("; ") == [
        "cannot switch 'web-0' on: refused",
        "drifted: 'db' did not shut down",
        "drifted: 'gpu' was started by somebody else",
        "cannot switch 'web-1' on: refused",
        "cannot switch 'web-2' on: refused (and 997 more like it)",
    ]
    journal.begin()
    assert journal.faults == {}


@given(st.lists(st.tuples(st.sampled_from(["admit", "interrupt", "drain"]), st.text("a:'\"\\ 1")), max_size=40))
def test_whatever_the_names_and_the_order_the_first_lines_have_every_kind(calls):
    journal = Journal("control", ["batch"])
    for verb, name in calls:
        journal.do("batch", f"{verb} {name!r}", refuse)
    verbs, said = {verb for verb, _ in calls}, [cause.split()[1] for _, cause in journal.each_fault()]
    assert set(said[: len(verbs)]) == verbs
    assert len(said) <= 3 * len(verbs)
