"""Arithmetic on a parameter either compiles to what plain linopy makes of the true numbers, or raises."""

import operator
import random

import linopy
import numpy as np
import pytest

from planner.plain import PlainBuilder, assert_same
from planner.problems import problem, random_problem, site, with_switching
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.builder import Builder, increase
from tidewatt_models.planner.components.embodied import Tangents, define_tangents
from tidewatt_models.planner.model import build, compile_model, instantiate
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.shape import Shape
from tidewatt_models.window import Window

pytestmark = pytest.mark.filterwarnings("error::linopy.PerformanceWarning")

SHAPE = Shape.of(Window(problem(site("a", [0] * 3), site("b", [0] * 3))))
DIMS = {"cap": ("site", "step"), "share": ("site",), "price": ("step",), "turned": ("step", "site"), "rate": ()}


@pytest.fixture(autouse=True)
def strict_semantics():
    with linopy.options as options:
        options.set_value(semantics="v1")
        yield


def values(seed):
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(1, 9, [SHAPE.sizes[dim] for dim in dims]) for name, dims in DIMS.items()}


def defined(b, rows):
    x, y = b.variable("x", "site", "step"), b.variable("y", "site", "step")
    rows(b, x, y, {name: b.parameter(name, *dims) for name, dims in DIMS.items()})
    return b


def agrees_with_linopy(rows):
    program = Program(defined(Builder(SHAPE), rows))
    for seed in (0, 1):  # one compilation serves any values
        assert_same(program, defined(PlainBuilder(SHAPE, values(seed)), rows))


@pytest.mark.parametrize(("limit", "expected"), [(lambda cap: 0.9 * cap, 90), (lambda cap: cap - 1, 99)])
def test_a_limit_that_is_worked_out_from_a_parameter(limit, expected):
    program = Program(defined(Builder(SHAPE), lambda b, x, y, p: b.require("limit", x, "<=", limit(p["cap"]))))
    assert program.arrays({"cap": 100.0}).row_upper == pytest.approx([expected] * 6)


def random_number(rng, p, depth):
    if not depth:
        return p[rng.choice(list(DIMS))]
    one, other = random_number(rng, p, depth - 1), random_number(rng, p, rng.randrange(depth))
    pair = rng.sample([one, rng.choice([other, other, 0.9, 1e-3, 3])], 2)
    how = rng.choice([operator.add, operator.sub, operator.mul, operator.truediv])
    return how(pair[0], pair[1] * pair[1] + 1) if how is operator.truediv else how(*pair)


def random_expression(rng, x, y, p, depth):
    if not depth:
        plain, number = rng.choice([x, y, 2 * x - y + 0.5, increase(y)]), random_number(rng, p, rng.randrange(3))
        return rng.choice([operator.mul, operator.add, operator.sub])(plain, number)
    one = random_expression(rng, x, y, p, depth - 1)
    return rng.choice(
        [
            lambda: one + random_expression(rng, x, y, p, depth - 1),
            lambda: one - random_expression(rng, x, y, p, 0),
            lambda: 0.9 * one + 1e-3,
            lambda: one - random_number(rng, p, 1),
            lambda: increase(one),
            lambda: one + x / p["share"],
        ]
    )()


@pytest.mark.parametrize("seed", range(8))
def test_random_arithmetic_compiles_to_what_linopy_makes_of_it(seed):
    def rows(b, x, y, p):
        rng = random.Random(seed)
        b.require("each", random_expression(rng, x, y, p, 2), rng.choice(["<=", ">=", "="]), random_number(rng, p, 2))
        b.require("summed", random_expression(rng, x, y, p, 1).sum("site"), "<=", 1 / p["price"])
        b.add_cost(y * random_number(rng, p, 1))

    agrees_with_linopy(rows)


@pytest.mark.parametrize(
    "left",
    [
        pytest.param(lambda x, p: x * p["cap"] * p["share"], id="a product of a product"),
        pytest.param(lambda x, p: (x + p["cap"]) * p["share"], id="a product of a sum"),
        pytest.param(lambda x, p: x * np.minimum(p["cap"], 5), id="a numpy function"),
        pytest.param(lambda x, p: x * max(p["rate"], 5), id="a comparison"),
        pytest.param(lambda x, p: x * (2 if p["rate"] == 0 else 1), id="a test for zero"),
        pytest.param(lambda x, p: x * (p["rate"] or 1), id="a truth value"),
        pytest.param(lambda x, p: x * p["cap"] ** 2, id="a power"),
        pytest.param(lambda x, p: x * (np.ones(3) * p["price"]), id="an array without dimensions"),
        pytest.param(lambda x, p: x.isel(step=[2, 1, 0]) * p["price"], id="steps out of order"),
        pytest.param(lambda x, p: x.shift(step=1) * p["price"], id="a gap"),
        pytest.param(lambda x, p: p["cap"] / x, id="division by a variable"),
        pytest.param(lambda x, p: x <= 0.9 * p["cap"], id="linopy's own comparison"),
    ],
)
def test_what_cannot_be_compiled_raises(left):
    with pytest.raises((TypeError, ValueError, AttributeError)):  # the last is linopy's, for an operand that it lacks
        Program(defined(Builder(SHAPE), lambda b, x, y, p: b.require("row", left(x, p), "<=", 1)))


def test_a_component_cannot_add_to_a_balance_that_is_closed():
    with pytest.raises(ValueError, match="power balance is closed"):
        compile_model(SHAPE, lambda b: b.add_to("power", b["pv"]))


@pytest.mark.parametrize("seed", [7, 26])
def test_the_whole_model_compiles_to_what_linopy_makes_of_it(seed):
    instance = instantiate(Window(Problem.parse(with_switching(random_problem(seed), seed), "test")))
    filled = instance.values | Tangents(instance).parameters() | {"firm": 0.9}
    plain = build(instance.shape, define_tangents, new=lambda shape: PlainBuilder(shape, filled))
    assert_same(compile_model(instance.shape, define_tangents), plain)
