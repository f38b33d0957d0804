"""The reasons for the coordinator's newest plan."""

from tidewatt_controller.overview.records import PlannedProblem
from tidewatt_models.explain.question import Question
from tidewatt_models.explain.records import Explanation, Finding


def explained(
    newest: PlannedProblem, site: str | None, at: str | None, cluster: str | None, time_limit_seconds: float
) -> Explanation:
    problem = newest.problem
    now = newest.time if problem.start <= newest.time < problem.time_of(problem.steps) else None
    question = Question.of(problem, site, now if at is None else at, cluster)

    from tidewatt_models.explain.answer import answer  # only now, so that a bad question is refused at once

    explanation = answer(problem, newest.plan, question, time_limit_seconds, newest.restrictions, newest.work_units)
    if unit := newest.work_unit:
        sites = [one.replace(findings=_in_unit(one.findings, unit)) for one in explanation.sites]
        explanation = explanation.replace(findings=_in_unit(explanation.findings, unit), sites=sites)
    notes = []
    if newest.expires_at <= newest.time:
        notes.append(Finding(topic="plan", kind="expired", text="This plan has expired, and no site follows it."))
    if newest.shadow:
        notes.append(Finding(topic="plan", kind="shadow", text="This is a shadow plan: none of it is carried out."))
    return explanation.replace(plan_id=newest.plan_id, findings=notes + explanation.findings)


def _in_unit(findings: list[Finding], unit: str) -> list[Finding]:
    """The findings in the sites' own unit, which a problem without services does not know.

    A restriction is left as it is, since it quotes an operator.
    """

    def reworded(text: str) -> str:
        return text.replace("requests/s", unit).replace(
            "request/s", "core" if unit == "cores" else unit.replace("s/s", "/s")
        )

    return [one if one.kind == "restriction" else one.replace(text=reworded(one.text)) for one in findings]
