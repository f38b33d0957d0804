"""What a site is asked to do during one step."""

from pydantic import Field

from tidewatt_models.base import Count, Flag, Name, NonNegative, Number, Record, Time
from tidewatt_models.formats.problem import Reserve
from tidewatt_models.formats.services import DEFAULT

_NO_POWER_KW = 0.01
_FLOORS = ("least_rps", "wake_rps", "firm_batch_rps")


class Route(Record):
    to: Name
    rps: NonNegative
    surge_rps: NonNegative
    capacity_rps: NonNegative


class Routing(Record):
    """Where a site's own arrivals go. The default keeps them all at home."""

    forecast_rps: NonNegative = 0.0
    surge_rps: NonNegative = 0.0  # the site's whole planned surge, of which the routes take a part
    routes: list[Route] = Field(default_factory=list)

    def split(self, arrivals_rps: float) -> dict[str, float]:
        """What goes down each link. Flows shrink with arrivals below the forecast; more is split like the surge."""
        scale = min(1.0, arrivals_rps / self.forecast_rps) if self.forecast_rps > 0 else 0.0
        surges = max(0.0, arrivals_rps - self.forecast_rps) / self.surge_rps if self.surge_rps > 0 else 0.0
        return {
            route.to: min(route.capacity_rps, route.rps * scale + route.surge_rps * surges) for route in self.routes
        }


class Leeway(Record):
    """How far a site may depart from the plan's counts of servers."""

    order: list[Name]  # of the clusters, cheapest first
    reserve: Reserve
    least_rps: NonNegative  # of capacity, which other sites rely on
    wake_rps: NonNegative  # the arrivals to be ready for when there is no forecast of the next minutes
    interactive_rps: NonNegative  # that the plan expects here, after routing
    spill: list[Route]  # each link, with as `surge_rps` what could be woken at its end
    batch_rps: NonNegative
    firm_batch_rps: NonNegative  # the part that cannot yield

    def and_ahead(self, ahead: "Leeway") -> "Leeway":
        """A leeway that is enough for both this step and the step `ahead`."""
        busier = max(self, ahead, key=lambda one: one.batch_rps and one.batch_rps + one.interactive_rps)
        most = {name: max(getattr(self, name), getattr(ahead, name)) for name in _FLOORS}
        return self.replace(**most, batch_rps=busier.batch_rps, interactive_rps=busier.interactive_rps)


def _both(now: Leeway | None, ahead: Leeway | None) -> Leeway | None:
    return now.and_ahead(ahead) if now and ahead else None


class ServiceSetpoint(Record):
    routing: Routing = Routing()
    leeway: Leeway | None = None  # its `wake_rps` and `spill` are the service's, and the rest is its pool's


class Setpoint(Record):
    time: Time  # the start of the step
    plan_id: int | None = None  # none in the fail-safe
    active: dict[Name, Count]
    routing: Routing = Routing()
    batch_rps: dict[Name, NonNegative] | None = None  # none releases batch: it runs as soon as it fits
    batch_fills: Flag = False  # preemptible batch may exceed its rate, on capacity that is left
    battery_kw: Number = 0.0  # discharge is positive
    battery_follows: Flag = False  # the battery may depart from `battery_kw` to follow the real net load
    grid_kw: NonNegative | None = None  # what the plan expected to draw
    leeway: Leeway | None = Field(default=None, exclude_if=lambda leeway: leeway is None)  # none: `active` is a floor
    services: dict[Name, ServiceSetpoint] = Field(default_factory=dict, exclude_if=lambda services: not services)

    @property
    def of_services(self) -> dict[str, ServiceSetpoint]:
        """`services`, or else the site's own routing and leeway as those of the default service."""
        return self.services or {DEFAULT: ServiceSetpoint.model_construct(routing=self.routing, leeway=self.leeway)}

    def with_servers_of(self, ahead: "Setpoint") -> "Setpoint":
        """This set-point with enough servers for the step `ahead` too, since they take time to boot."""
        active = {name: max(count, ahead.active.get(name, 0)) for name, count in self.active.items()}
        services = {
            name: own.replace(leeway=_both(own.leeway, ahead.services.get(name, own).leeway))
            for name, own in self.services.items()
        }
        return self.replace(active=active, leeway=_both(self.leeway, ahead.leeway), services=services)

    def with_routing_of(self, other: "Setpoint") -> "Setpoint":
        services = {
            name: own.replace(routing=other.services.get(name, own).routing) for name, own in self.services.items()
        }
        return self.replace(routing=other.routing, services=services)

    def battery_kw_at(self, net_load_kw: float, grid_limit_kw: float | None) -> float:
        """What to ask of the battery, before its own limits, when the site needs `net_load_kw` more than PV gives.

        It takes any spare PV, and never discharges more than the site can use. Where the plan draws nothing from
        the grid, it holds that. It always defends the grid limit.
        """
        if not self.battery_follows:
            return self.battery_kw
        wanted_kw = net_load_kw if (self.grid_kw or 0.0) < _NO_POWER_KW else min(self.battery_kw, net_load_kw)
        return wanted_kw if grid_limit_kw is None else max(wanted_kw, net_load_kw - grid_limit_kw)
