"""The constraint families that need binaries. They hold one problem's numbers, and are built only for branching."""

from typing import NamedTuple

import numpy as np
from scipy import special

from tidewatt_models.base import Floats, Ints
from tidewatt_models.physics.reserve import backups_needed
from tidewatt_models.planner.model import Builder, Expression
from tidewatt_models.planner.numbers import Terms


class Cut(NamedTuple):
    """In this site and step, `active` servers or more need a margin of `lost_rps`."""

    site: int
    step: int
    active: Floats
    lost_rps: float


class _Pool(NamedTuple):
    """Clusters whose every failure costs the margin of `owner` at least `server_rps`."""

    owner: int
    clusters: Ints
    server_rps: float


def _binaries(b: Builder, name: str, *dims: str) -> Expression:
    return b.model.add_variables(coords=[b.coords[dim] for dim in dims], name=name, binary=True)


def _margin(b: Builder, owners: list[int], into: str) -> Expression:
    return b.pick(b["margin"], "site" if b.shape.pooled else "cluster", tuple(owners), into)


def _pools(terms: Terms) -> list[_Pool]:
    window, owners = terms.window, np.array(terms.shape.cluster_site)
    capacity = window.stacked("capacity_rps")[:, 0]
    risky = np.flatnonzero(window.stacked("failure_probability") * window.stacked("available"))
    if not terms.shape.pooled:
        return [_Pool(index, np.array([index]), capacity[index]) for index in risky.tolist()]
    sizes = sorted(set(zip(owners[risky].tolist(), capacity[risky].tolist(), strict=True)))
    return [_Pool(site, risky[(owners[risky] == site) & (capacity[risky] >= rps)], rps) for site, rps in sizes]


def _level_limits(hazard: Floats, available: Floats, confidence: float) -> Floats:
    """The most hazard, in servers of the riskiest kind, that 0, 1, 2 ... spare servers can cover.

    For a given total of -log(1 - p), failures are fewest when it is packed into the fewest servers. So these limits
    refuse no sound counts, and with one failure probability they are exact.
    """
    chance, total = -np.expm1(-hazard.max()), hazard @ available / hazard.max()
    needed = backups_needed(np.arange(np.ceil(total) + 1), chance, confidence)
    spare = np.arange(needed[-1])
    whole = np.searchsorted(needed, spare, side="right") - 1
    if hazard.min() == hazard.max():
        return np.append(whole, total)
    holds, next_holds = (special.bdtr(spare, count, chance) for count in (whole, whole + 1))
    part = np.clip((holds - confidence + 1e-9) / (holds - next_holds), 0, 1)  # of one more server's chance
    return np.append(np.minimum(whole - np.log1p(-part * chance) / hazard.max(), total), total)


def define_reserve_levels(terms: Terms, b: Builder) -> None:
    """Each spare server of a pool is a binary, and raises the hazard that the pool may run by one level."""
    window, pools = terms.window, _pools(terms)
    hazard, available = -np.log1p(-window.stacked("failure_probability")[:, 0]), window.stacked("available")[:, 0]
    confidence = window.problem.reserve.confidence
    limits = [_level_limits(hazard[pool.clusters], available[pool.clusters], confidence) for pool in pools]
    level_pool = tuple(index for index, each in enumerate(limits) for _ in each[1:])
    if not level_pool:
        return
    free = b.array(np.array([each[0] for each in limits]), "pool")
    rises = b.array(np.concatenate([np.diff(each) for each in limits]), "level")
    spare = _binaries(b, "spare", "level", "step")
    members = b.pick(b["active"], "cluster", tuple(np.concatenate([pool.clusters for pool in pools])), "member")
    weights = b.array(np.concatenate([hazard[pool.clusters] / hazard[pool.clusters].max() for pool in pools]), "member")
    member_pool = tuple(index for index, pool in enumerate(pools) for _ in pool.clusters)
    run = b.total(members * weights, "member", member_pool, "pool")
    b.require("hazard", run - b.total(spare * rises, "level", level_pool, "pool"), "<=", free)
    worth = b.array(np.array([pool.server_rps for pool in pools]) / terms.unit_rps, "pool")
    margin = _margin(b, [pool.owner for pool in pools], "pool")
    b.require("spares", margin - b.total(spare, "level", level_pool, "pool") * worth, ">=", 0)
    if later := np.flatnonzero(np.diff(level_pool) == 0).tolist():
        lower, upper = (b.pick(spare, "level", tuple(index + up for index in later), "rung") for up in (0, 1))
        b.require("levels_in_order", upper - lower, "<=", 0)


def define_reserve_cuts(terms: Terms, cuts: list[Cut], b: Builder) -> None:
    """If every cluster reaches a cut's count, the margin is at least the cut's. This closes what the levels leave."""
    if not cuts:
        return
    firsts = np.searchsorted(terms.shape.cluster_site, [cut.site for cut in cuts])
    parts = [
        (index, first + cluster, cut.step, cut.active[cluster])
        for index, (cut, first) in enumerate(zip(cuts, firsts, strict=True))
        for cluster in np.flatnonzero(cut.active)
    ]
    part_cut, clusters, steps, counts = (np.array(column) for column in zip(*parts, strict=True))
    active = b["active"].isel(cluster=b.array(clusters, "part"), step=b.array(steps, "part"))
    room = b.array(terms.window.stacked("available")[clusters, 0] - counts + 1, "part")
    reached = _binaries(b, "reached", "part")
    b.require("reached", active - reached * room, "<=", b.array(counts - 1, "part"))
    where = {dim: b.array(np.array([getattr(cut, dim) for cut in cuts]), "cut") for dim in ("site", "step")}
    lost = b.array(np.array([cut.lost_rps for cut in cuts]) / terms.unit_rps, "cut")
    all_reached = b.total(reached, "part", tuple(part_cut), "cut") * lost
    others = b.array(np.bincount(part_cut) - 1.0, "cut")
    b.require("cut", b["margin"].isel(where) - all_reached, ">=", -lost * others)


def define_battery_direction(terms: Terms, b: Builder) -> None:
    """A battery either charges, and then ends the step at or below its band's top, or the reverse."""
    below = np.maximum(terms.lowest_kwh - terms.first_kwh, 0)[:, 0]
    above = np.maximum(terms.first_kwh - terms.highest_kwh, 0)[:, 0]
    waste_pays = (terms.window.per_site("grid_cost_per_kw")[list(terms.shape.battery_site)] < 0).any()
    if not (waste_pays or below.any() or above.any()):
        return
    charging, power = _binaries(b, "charging", "battery", "step"), b.number("charge.upper", "battery", "step")
    b.require("only_charge", b["charge"] - charging * power, "<=", 0)
    b.require("only_discharge", b["discharge"] + charging * power, "<=", power)
    lowest, top = b.array(terms.lowest_kwh[:, 0], "battery"), b.array(terms.highest_kwh[:, 0] + above, "battery")
    b.require("towards_band_from_below", b["stored"] + charging * b.array(below, "battery"), ">=", lowest)
    b.require("towards_band_from_above", b["stored"] + charging * b.array(above, "battery"), "<=", top)
