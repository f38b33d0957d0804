"""Many scenarios against the autoscaler, the greedy rule and the oracle, in one table.

A trace is one site whose only lever is how many servers run. It runs with `violation_share` at 1% and at 0.1%. Its
server-hours are divided by the fewest that any setting of the autoscaler needs for the rate of violations that tidewatt
achieved. A scenario of the suite has every lever and runs at its own rate, and its carbon is settled.

At 0.1%, a week allows only ten minutes of violations, so one short run says little about the rate.
"""
