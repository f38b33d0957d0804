"""Limits on the draw from the grid: where events come from, which limit holds, and how each was kept."""
