"""The studies of Zhang, Song and Sahoo (arXiv 2504.00518), repeated on our planner.

As in the paper, each hour is planned for a whole day's hardware wear, but failures are drawn from one step's wear.
Random failures have no worst case, so delay is given at a high quantile.
"""
