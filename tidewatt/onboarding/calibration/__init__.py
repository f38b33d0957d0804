"""The parts of `tidewatt calibrate`: a site's history, the fits to it, and their results."""
