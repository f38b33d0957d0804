"""Why a plan is as it is. Facts are read from the plan; what a change would do comes from solving again.

Dual prices are not used, since they are ambiguous at a kink and cannot be split into carbon and money.

Only `answer` and the modules under it load the solver.
"""
