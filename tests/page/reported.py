"""A coordinator that plans by rule, on reports that a test writes. A site has 500 servers of 10 requests/s each."""

import re
from html import unescape

from isolation.fleet import Fleet, outlook
from tidewatt_controller.coordinator import Coordinator
from tidewatt_models.formats.messages import Report
from tidewatt_models.rules import fallback_plan

IN_CONTROL = {"state": "following", "plan_id": 1, "levers": {"routing": True, "servers": True}}


def solved(problem):
    return fallback_plan(problem).replace(termination="solved")


class Reported(Fleet):
    def __init__(self, folder, names=("dirty", "clean"), **settings):
        self.names, self.folder = names, folder
        links = [{"from": a, "to": b, "capacity_rps": 500} for a, b in (names[:2], names[1::-1])] if names[1:] else []
        super().__init__(folder, solved, names, **{"links": links, "reserve": {"site_loss_share": 0}} | settings)
        self.all_report()

    def tell(self, name, serving=500, down=0, sent_rps=(), site=None, **fields):
        traffic = {"arrived_rps": 800, "served_rps": 800, "sent_rps": dict(sent_rps)}
        clusters = {"new": {"servers": 500, "serving": serving, "down": down}}
        fields = IN_CONTROL | {"measured": {"clusters": clusters, "traffic": {"default": traffic}}} | fields
        self.coordinator.receive(name, Report.parse(self.body(outlook(name, **site or {}), **fields), "the report"))

    def all_report(self):
        for name in self.names:
            self.tell(name)
        self.cycle()

    def restart(self):
        old = self.coordinator
        old.history.save()
        self.coordinator = Coordinator(
            self.names, old.planning, old.timing, solved, self.store, self.clock, self.folder
        )

    def overview(self, **only):
        return self.client.get("/v1/overview", params=only).json()

    def site(self, name):
        return self.overview(site=name)["sites"][0]

    def text(self, **parameters):
        """The words of a page."""
        main = self.client.get("/", params=parameters).text.partition("<main")[2].partition("</main>")[0]
        return " ".join(unescape(re.sub(r"<[^>]*>", " ", main)).split())
