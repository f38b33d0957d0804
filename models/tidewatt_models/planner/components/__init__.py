"""One module for each family of the model. `planner.model` lists them.

A component has two functions. `define` adds its variables and rows, and may look only at the problem's shape.
`parameters` returns the numbers for one problem, by the names that `define` uses. A variable `x` lies between
`x.lower` and `x.upper` and costs `x.cost`; unless they are given, those are 0, infinity and 0.

Load is counted in typical servers of its pool, cost in a typical server's for a step, power in kW and energy in kWh.

To add a cost or a limit, in `tidewatt_models`:

1. Add the field to `formats/problem.py`, with a default that leaves plans as they are.
2. Read it into an array in `window.py`. Put any formula in `physics/`.
3. Write a component, and list it in `planner.model.COMPONENTS`. If only some problems get its rows, say which in
   `planner.shape.Shape`.
4. Make rounding keep the limit or count the cost, in `rules/site.py` or `rules/pool.py`. Count a cost in
   `planner/sensitivity.py` too, for explanations.
5. Check it in `verify/site.py` or `verify/pool.py`, with a formula of the verifier's own.
6. If the model of the small problem in `tests/planner/stored/` changes, renew its LP files.

This component keeps the battery's discharge under 90% of a limit:

    def define(b: Builder) -> None:
        if b.shape.battery_site:
            b.require("inverter", b["discharge"], "<=", 0.9 * b.parameter("inverter_kw", "battery"))

    def parameters(instance: Instance) -> Values:
        return {"inverter_kw": instance.window.per_site("inverter_kw")[list(instance.shape.battery_site)]}

`b.add_cost` adds to the objective, and `b.add_to` adds power at a site, or work or firm need at a pool. `b.shortfall`
adds something that may be given up. Its kinds are part of the plan format, so a new kind changes that format.

A parameter has no value while the model is built. It allows the four arithmetic operations with numbers and other
parameters, and may be added to or multiplied by a linear expression that holds no parameter yet. Do any other work in
`parameters`. Write rows with `b.require`, since linopy's own `<=` does not take a parameter.
"""
