"""The agent's side of the way to the coordinator: calls, unsent steps, and how long a plan holds."""
