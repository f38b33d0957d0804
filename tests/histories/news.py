"""What each agent can know of the other sites. Load that has risen since is no fault of its own."""

from collections import defaultdict


class News:
    def __init__(self, world):
        self._world = world
        self._acted_on = {}  # by site: every site's arrivals, as it knew them in its last cycle with readings
        self._relayed = {}  # the same, as of the position that the coordinator has
        self._heard = defaultdict(dict)  # by site: what was relayed to it
        self.tripped = defaultdict(list)  # by site: the others whose guards it has heard of

    def cycled(self, site):
        heard = {name: known[name] for name, known in self._heard[site.name].items()}
        own_rps = self.sent(site.name)[site.name] if site.blind else site.true_rps
        self._acted_on[site.name] = self._world.first_rps | heard | {site.name: own_rps}

    def sent(self, name):
        return self._acted_on.get(name, self._world.first_rps)

    def relayed(self, name, known):
        if known:
            self._relayed[name] = known
        return {other: theirs for other, theirs in self._relayed.items() if other != name}

    def heard(self, name, others, tripped):
        self._heard[name], self.tripped[name] = others, tripped

    def arrivals_rps(self, writer):
        """The lowest that any word which `writer` goes by was based on. Its own are as they are."""
        views = [self._heard[writer.name].get(name, self._world.first_rps) for name in writer.peers]
        others = {name: min(site.true_rps, *(view[name] for view in views)) for name, site in writer.peers.items()}
        return others | {writer.name: writer.true_rps}
