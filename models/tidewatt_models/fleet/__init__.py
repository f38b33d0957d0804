"""From a list of servers to the clusters of a problem, and from observed failures to their rates."""

from tidewatt_models.fleet.clustering import assign_clusters
from tidewatt_models.fleet.description import describe_clusters
from tidewatt_models.fleet.failures import hardware_failure_probability, software_failure_probability, wear_per_day
from tidewatt_models.fleet.groups import group_of, server_groups
from tidewatt_models.fleet.inventory import Inventory, assumed_hardware
from tidewatt_models.fleet.learning import Lifetimes, fit_weibull, learn_software_failure, learn_weibull
from tidewatt_models.fleet.paper import paper_inventory
from tidewatt_models.fleet.settings import GROUPS, HARDWARE_FIGURES, FleetSettings, Group, Hardware, Learned, Weibull

__all__ = [
    "GROUPS",
    "HARDWARE_FIGURES",
    "FleetSettings",
    "Group",
    "Hardware",
    "Inventory",
    "Learned",
    "Lifetimes",
    "Weibull",
    "assign_clusters",
    "assumed_hardware",
    "describe_clusters",
    "fit_weibull",
    "group_of",
    "hardware_failure_probability",
    "learn_software_failure",
    "learn_weibull",
    "paper_inventory",
    "server_groups",
    "software_failure_probability",
    "wear_per_day",
]
