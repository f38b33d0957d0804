"""The record of what happened and why, which the status page lists."""
