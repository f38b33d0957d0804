"""Which label tells apart the sites that share one Prometheus."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from tidewatt.onboarding.discovery.assets import MOST_SERVERS, naming
from tidewatt.onboarding.discovery.names import best_match
from tidewatt.onboarding.discovery.survey import (
    BACK_ENDS,
    FRONT_ENDS,
    KUBERNETES,
    NODES,
    SITE_KINDS,
    Labels,
    Selection,
    Survey,
)
from tidewatt.onboarding.findings import CheckResult
from tidewatt_models.fleet import Inventory
from tidewatt_models.wording import listed
from tidewatt_runtime.files.messages import listed as quoted
from tidewatt_runtime.files.table import key

_USUAL = ("site", "dc", "datacenter", "datacentre", "location", "region", "cluster", "zone")  # the likeliest first
_NEVER = {"__name__", "node", "server", "proxy", "pod", "uid", "condition", "status"}
_LABEL = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_LONGEST_SELECTOR = 1000
_LONGEST_SITE = 55

Selections = dict[str, Selection]  # by site


class Candidate(NamedTuple):
    label: str
    selections: Selections
    by_name: bool  # its values spell the sites' names; otherwise their servers' series have them

    def chosen(self, survey: Survey) -> list[list[bool]]:
        return [[own.matches(one) for kind in SITE_KINDS for one in survey[kind]] for own in self.selections.values()]

    def reaches(self, survey: Survey, kind: str) -> bool:
        return any(own.matches(one) for own in self.selections.values() for one in survey[kind])

    def kinds(self, survey: Survey) -> int:
        return sum(self.reaches(survey, kind) for kind in SITE_KINDS)


class Choice(NamedTuple):
    selections: Selections
    finding: CheckResult


def choose_label(survey: Survey, sites: Mapping[str, Inventory | None], given: str | None) -> Choice:
    """Choose the label for the sites' selectors, unless one is `given`.

    A label fits if its values hold the sites' names, or else if most of each site's servers share a value of it. If
    several fit equally and choose different series, none is used. `sites` are those that read this Prometheus, each
    with its own servers if these are known.
    """
    own_series = {site: _series_of(inventory, survey) for site, inventory in sites.items()}
    if given:
        return _given(survey, own_series, given)
    labels = {label for kind in SITE_KINDS for one in survey[kind] for label in one} - _NEVER
    ordered = sorted(filter(_LABEL.fullmatch, labels), key=lambda one: (_likelihood(one), one))
    telling = [found for label in ordered if (found := _candidate(survey, own_series, label))]
    usable = [one for one in telling if one.reaches(survey, survey.load_kind)]
    if len(sites) == 1:
        usable = [one for one in usable if _suits_a_lone_site(one, survey, *own_series.values())]
    if not usable:
        return Choice({}, _without_label(survey, list(sites), telling))
    merits = [(one.by_name, one.kinds(survey)) for one in usable]
    best, *equals = (one for one, merit in zip(usable, merits, strict=True) if merit == max(merits))
    if rivals := [one for one in equals if one.chosen(survey) != best.chosen(survey)]:
        text = (
            f"the labels {listed([one.label for one in (best, *rivals)])} all fit, but choose different series, so "
            "none is used; run init again with --site-label, or write the selector"
        )
        return Choice({}, CheckResult("warn", "selector", text))
    text = _basis(best)
    if equals:
        text += f"; {listed([one.label for one in equals])} would choose the same series"
    if missed := [kind for kind in SITE_KINDS if survey[kind] and not best.reaches(survey, kind)]:
        text += f"; it leaves out all series of {listed(missed)}, so give those the label too"
    return Choice(best.selections, CheckResult("warn" if missed else "ok", "selector", text))


def _suits_a_lone_site(candidate: Candidate, survey: Survey, own: Mapping[str, list[Labels]]) -> bool:
    """Whether a lone site should use this selector.

    It should if that leaves out other sites' load, or if the selector names the site and drops nothing.
    """
    (selection,) = candidate.selections.values()
    drops_load = not all(map(selection.matches, survey[survey.load_kind]))
    if candidate.by_name:
        return drops_load or all(*candidate.chosen(survey))

    def dropped(series: Mapping[str, list[Labels]]) -> int:
        return sum(selection.label in one and not selection.matches(one) for kind in own for one in series[kind])

    return drops_load and dropped(own) <= (1 - MOST_SERVERS) * dropped(survey.series)


def _likelihood(label: str) -> int:
    return _USUAL.index(key(label)) if key(label) in _USUAL else len(_USUAL)


def _basis(candidate: Candidate) -> str:
    if candidate.by_name:
        return f"the label {candidate.label} holds the site's name"
    return f"the series of the site's servers have that value in {candidate.label}"


def _series_of(inventory: Inventory | None, survey: Survey) -> dict[str, list[Labels]]:
    """By kind, the series that name one of the inventory's servers."""
    found = {}
    for kind in (NODES, KUBERNETES, BACK_ENDS):
        if inventory and survey[kind]:
            match = best_match(inventory, survey[kind], "server" if kind == BACK_ENDS else None)
            found[kind] = [one for one, server in zip(survey[kind], match.servers, strict=True) if server]
    return {kind: series for kind, series in found.items() if series}


def _candidate(survey: Survey, own_series: Mapping[str, Mapping[str, list[Labels]]], label: str) -> Candidate | None:
    """The label with each site's values, if every site has some and no two share one."""
    by_kind = [survey.values(label, [kind]) for kind in SITE_KINDS]
    values, by_name = {}, True
    for site, series in own_series.items():
        named = naming(site, set().union(*by_kind), own_series)
        if named and all(len(named & present) <= 1 for present in by_kind):  # several would be its servers' own names
            values[site] = named
        else:
            values[site], by_name = _shared_values(series, label), False
    selections = {site: Selection(label, frozenset(own)) for site, own in values.items()}
    apart = sum(map(len, values.values())) == len(set().union(*values.values()))
    if all(values.values()) and apart and all(len(str(one)) <= _LONGEST_SELECTOR for one in selections.values()):
        return Candidate(label, selections, by_name)
    return None


def _shared_values(series: Mapping[str, list[Labels]], label: str) -> set[str]:
    """For each kind of series, the value that nearly all of them have."""
    values = set()
    for own in series.values():
        [(value, count)] = Counter(one.get(label) for one in own).most_common(1)
        if value and count >= MOST_SERVERS * len(own):
            values.add(value)
    return values


def _given(survey: Survey, own_series: Mapping[str, Mapping[str, list[Labels]]], label: str) -> Choice:
    if found := _candidate(survey, own_series, label):
        return Choice(found.selections, CheckResult("ok", "selector", _basis(found)))
    present = survey.values(label)
    values = {site: naming(site, present, own_series) for site in own_series}
    selections = {site: Selection(label, frozenset(own or [site])) for site, own in values.items()}
    if all(values.values()):
        return Choice(selections, CheckResult("ok", "selector", f"the label {label} holds the site's name"))
    if not survey:
        return Choice(selections, CheckResult("warn", "selector", "no series was read that could confirm this value"))
    lacking = listed([site for site, own in values.items() if not own])
    has = f"it has {quoted(sorted(present))}" if present else "no series of the presets has that label"
    return Choice(selections, CheckResult("warn", "selector", f"no value of {label} fits {lacking}: {has}"))


def _without_label(survey: Survey, sites: list[str], telling: list[Candidate]) -> CheckResult:
    labels = {label for one in survey[survey.load_kind] for label in one if _likelihood(label) < len(_USUAL)}
    places = {label: survey.values(label, [survey.load_kind]) for label in sorted(labels, key=_likelihood)}
    hints = [f"{label} has {quoted(sorted(values))}" for label, values in places.items() if len(values) > 1]
    unreached = [one.label for one in telling if not one.reaches(survey, survey.load_kind)]
    if len(sites) == 1 and not hints:
        return CheckResult("ok", "selector", "none is needed, since no label shows another site in this Prometheus")
    if len(sites) == 1:
        text = (
            f"this Prometheus may hold other sites, whose load would be counted too: {'; '.join(hints)}. If so, write "
            "the selector, or run init again with --site-label and without --site, to get a file for each"
        )
        return CheckResult("warn", "selector", text)
    text = f"no label is known to tell {listed(sites)} apart, so each would count the others' load"
    if unreached and survey.load_kind == FRONT_ENDS:
        text += f"; {unreached[0]} does so for their servers, but not for HAProxy's series"
    text += "".join(f"; {hint}" for hint in hints)
    return CheckResult("warn", "selector", f"{text}. Write each selector, or give --prometheus SITE=URL for each site")


def sites_in(values: Collection[str]) -> dict[str, str]:
    """A name for a site and its files, for each of a label's values."""
    sites: dict[str, str] = {}
    for value in sorted(values):
        plain = unicodedata.normalize("NFKD", value).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^\w.-]+", "-", plain)[:_LONGEST_SITE].strip("-._") or "site"
        taken = {"coordinator", *map(str.casefold, sites)}
        names = (stem, *(f"{stem}-{number}" for number in range(2, len(values) + 3)))
        sites[next(name for name in names if name.casefold() not in taken)] = value
    return sites
