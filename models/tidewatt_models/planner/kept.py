"""Compiled models that a process keeps, so that a later plan of the same shape need not build one."""

from functools import lru_cache

from tidewatt_models.planner.components.embodied import define_tangents
from tidewatt_models.planner.model import compile_model
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.shape import Shape

_MODELS_KEPT = 8
_LARGEST_KEPT = 20_000  # rows x steps; a larger model takes longer to solve than to build, and much memory


def compiled_afresh(shape: Shape) -> Program:
    return compile_model(shape, define_tangents)


_kept = lru_cache(_MODELS_KEPT)(compiled_afresh)


def kept_if_small(shape: Shape) -> Program:
    rows = sum(map(len, (shape.cluster_site, shape.queue_site, shape.route_link, shape.case_lost, shape.charge_site)))
    return (_kept if rows * len(shape.step_day) <= _LARGEST_KEPT else compiled_afresh)(shape)
