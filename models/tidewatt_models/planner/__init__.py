"""The planner: a linopy model, solved by HiGHS, rounded to whole servers, and verified."""

from tidewatt_models.planner.period import PeriodSchedule, PeriodSite, plan_period
from tidewatt_models.planner.rolling import RollingPlanner
from tidewatt_models.planner.solve.search import PlanningError
from tidewatt_models.planner.solve.strategy import plan

__all__ = ["PeriodSchedule", "PeriodSite", "PlanningError", "RollingPlanner", "plan", "plan_period"]
