# Alerts on tidewatt. They need every coordinator and agent scraped, under any job names. See docs/monitoring.md.
# critical pages, warning is for working hours, and info is for a dashboard.
groups:
  # Service is at risk. Only these page, and none of them for a site in shadow.
  - name: tidewatt-service
    rules:
      # Rules on the guard read the agent and the coordinator, so that either is enough.
      - alert: TidewattGuardTripped
        expr: |
          max by (site, cause, last_change) (tidewatt_agent_guard_trip_info{mode="control"})
          or max by (site, cause, last_change) (tidewatt_guard_trip_info{mode="control"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The guard of {{ $labels.site }} tripped on {{ $labels.cause }}. Last changed by tidewatt: {{ $labels.last_change }}."
          runbook_url: docs/runbook.md#tidewattguardtripped
      - alert: TidewattGuardUnhelped
        expr: |
          max by (site) (tidewatt_agent_guard_unhelped{mode="control"} or tidewatt_guard_unhelped{mode="control"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "At {{ $labels.site }} waking everything did not help, so the cause may lie outside tidewatt."
          runbook_url: docs/runbook.md#tidewattguardunhelped
      - alert: TidewattGridLimitMissed
        expr: |
          (
            max by (site) (tidewatt_agent_grid_kw) > max by (site) (tidewatt_agent_grid_limit_kw)
            or max by (site) (tidewatt_grid_draw_kw) > max by (site) (tidewatt_grid_limit_kw)
          )
          and on (site) (
            tidewatt_agent_actions_total{mode="control"} or tidewatt_site_in_control == 1 or tidewatt_site_paused == 1
          )
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "Site {{ $labels.site }} draws more from the grid than the limit of an event allows."
          runbook_url: docs/runbook.md#tidewattgridlimitmissed
      - alert: TidewattSiteOverloaded
        expr: |
          (
            max by (site) (tidewatt_agent_served_rps) > max by (site) (tidewatt_agent_serving_capacity_rps)
            unless on (site) tidewatt_agent_pool_serving_capacity
            or max by (site, pool) (tidewatt_agent_pool_load)
              > max by (site, pool) (tidewatt_agent_pool_serving_capacity)
          )
          and on (site) tidewatt_agent_actions_total{mode="control"}
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Site {{ $labels.site }} serves more than its running servers carry within the delay bound."
          runbook_url: docs/runbook.md#tidewattsiteoverloaded
      # Neither the coordinator nor Prometheus sees the agent work. Without a leader, its last word on the mode counts.
      - alert: TidewattSiteUnattended
        expr: |
          (
            max by (site) (tidewatt_site_in_control)
            or (last_over_time((max by (site) (tidewatt_site_in_control))[1d:1m]) unless on () tidewatt_site_silent)
          ) == 1
          unless on (site) tidewatt_site_silent == 0
          unless on (site) tidewatt_agent_cycle_age_seconds < 300
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The agent of {{ $labels.site }} is in control and has stopped, so no server there will wake."
          runbook_url: docs/runbook.md#tidewattsiteunattended
      - alert: TidewattServiceShortfall
        expr: |
          min by (site, kind) (tidewatt_shortfall_lead_seconds{kind=~"interactive|grid_limit"}) < 3600
          and on (site) tidewatt_site_in_control == 1
          and on () tidewatt_plan_shadow == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Within the hour, the plan falls short at {{ $labels.site }}: {{ $labels.kind }}."
          runbook_url: docs/runbook.md#tidewattserviceshortfall
      - alert: TidewattTwoLeaders
        expr: |
          sum(tidewatt_leader) > 1
          and on () tidewatt_site_in_control == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "More than one coordinator leads, so sites may follow plans that do not fit together."
          runbook_url: docs/runbook.md#tidewatttwoleaders

  # Sites follow their stored plan for hours and then go to the fail-safe, so these can wait for the morning.
  - name: tidewatt-coordinator
    rules:
      - alert: TidewattCoordinatorAbsent
        expr: absent(tidewatt_leader)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Prometheus can scrape no coordinator."
          runbook_url: docs/runbook.md#tidewattcoordinatorabsent
      - alert: TidewattCoordinatorDown
        expr: |
          up == 0
          and on (job, instance) last_over_time(tidewatt_leader[7d])
          and on () tidewatt_leader
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The coordinator {{ $labels.instance }} does not answer. Another does."
          runbook_url: docs/runbook.md#tidewattcoordinatordown
      - alert: TidewattNoLeader
        expr: |
          max(tidewatt_leader) == 0
          unless on () max(tidewatt_store_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A coordinator reaches its store, but none leads."
          runbook_url: docs/runbook.md#tidewattnoleader
      - alert: TidewattStoreAway
        expr: tidewatt_store_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The coordinator {{ $labels.instance }} cannot reach its store."
          runbook_url: docs/runbook.md#tidewattstoreaway
      - alert: TidewattLeaderFlapping
        expr: changes((max(tidewatt_epoch))[1h:1m]) > 5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The coordinator has restarted, reloaded or changed {{ $value | humanize }} times in an hour."
          runbook_url: docs/runbook.md#tidewattleaderflapping
      # No step is longer than an hour.
      - alert: TidewattPlanStale
        expr: |
          max(tidewatt_leader) == 1
          unless on () tidewatt_plan_age_seconds < 75 * 60
          unless on () tidewatt_plan_fallback == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "A coordinator leads, but has made no plan for more than a step."
          runbook_url: docs/runbook.md#tidewattplanstale
      - alert: TidewattSolverFailing
        expr: max(tidewatt_plan_fallback) == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The solver fails, so an older plan or a fallback stands."
          runbook_url: docs/runbook.md#tidewattsolverfailing
      # More than the three attempts of one bad step.
      - alert: TidewattSolverUnreliable
        expr: |
          sum(increase(tidewatt_solves_total{outcome=~"timeout|crashed|rejected|time_limit"}[6h])) > 3.5
          unless on () tidewatt_plan_fallback == 1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Solves keep failing or running out of time, although the last one gave a plan."
          runbook_url: docs/runbook.md#tidewattsolverunreliable
      - alert: TidewattShortfall
        expr: |
          min by (site, kind) (tidewatt_shortfall_lead_seconds{kind!="final_charge"})
          and on () tidewatt_plan_shadow == 0
          unless on (site, kind) ALERTS{alertname="TidewattServiceShortfall", alertstate="firing"}
        for: 90m
        labels: { severity: warning }
        annotations:
          summary: "Plans keep falling short at {{ $labels.site }}: {{ $labels.kind }}."
          runbook_url: docs/runbook.md#tidewattshortfall
      # No site can judge this alone once traffic moves, so it is judged on the coordinator's sums,
      # and only while every site has both figures. With services, each is judged by itself.
      - alert: TidewattLoadDoesNotAddUp
        expr: |
          abs(
            1 - sum by (job, instance) (tidewatt_served_rps{kind="interactive"})
              / sum by (job, instance) (tidewatt_arrived_rps{kind="interactive"})
          ) > 0.1
          and count by (job, instance) (tidewatt_served_rps{kind="interactive"} and tidewatt_arrived_rps)
            == count by (job, instance) (tidewatt_site_planned)
          unless on (job, instance) tidewatt_service_arrived_rps
          or abs(
            1 - sum by (job, instance, service) (tidewatt_service_served_rps)
              / sum by (job, instance, service) (tidewatt_service_arrived_rps)
          ) > 0.1
          and count by (job, instance, service) (tidewatt_service_served_rps and tidewatt_service_arrived_rps)
            == count by (job, instance, service) (
              tidewatt_service_served_rps or tidewatt_service_arrived_rps or tidewatt_service_planned_arrived_rps
            )
          and on (job, instance) count by (job, instance) (tidewatt_last_step_age_seconds)
            == count by (job, instance) (tidewatt_site_planned)
        for: 90m
        labels: { severity: warning }
        annotations:
          summary: "Arrivals and served load differ by more than a tenth, over all sites."
          runbook_url: docs/runbook.md#tidewattloaddoesnotaddup
      - alert: TidewattCoordinatorDegraded
        expr: |
          max(tidewatt_degraded) == 1
          unless on () ALERTS{alertname=~"Tidewatt(PlanStale|SolverFailing|LoadDoesNotAddUp|StoreAway)"}
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The coordinator is degraded, for a cause that has no alert of its own."
          runbook_url: docs/runbook.md#tidewattcoordinatordegraded

  # A site loses savings or sight. Missing data never lowers its capacity.
  - name: tidewatt-sites
    rules:
      - alert: TidewattRateTooHigh
        expr: |
          min by (site) (
            tidewatt_agent_guard_trusted_ratio{mode="control"} or tidewatt_guard_trusted_ratio{mode="control"}
          ) < 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The calibrated rate of {{ $labels.site }} looks too high. Servers count for {{ $value | humanizePercentage }} of it."
          runbook_url: docs/runbook.md#tidewattratetoohigh
      # It has no reading at all, or has lost one that it had.
      - alert: TidewattGuardBlind
        expr: |
          (
            max by (site) (tidewatt_agent_guard_watching or tidewatt_guard_watching) == 0
            or max by (site) (
              max by (site, reading) (tidewatt_agent_guard_watching) == 0
              and max by (site, reading) (max_over_time(tidewatt_agent_guard_watching[6h])) == 1
            )
          )
          and max by (site) (tidewatt_agent_guard_needed or tidewatt_guard_needed) == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The guard of {{ $labels.site }} lacks a reading, so tidewatt may not notice that it does harm."
          runbook_url: docs/runbook.md#tidewattguardblind
      - alert: TidewattGridLimitUnwatched
        expr: |
          max by (site) (tidewatt_agent_grid_limit_kw or tidewatt_grid_limit_kw)
          unless on (site) (tidewatt_agent_grid_kw or tidewatt_grid_draw_kw)
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "A grid limit holds at {{ $labels.site }}, but no reading shows whether it is kept."
          runbook_url: docs/runbook.md#tidewattgridlimitunwatched
      - alert: TidewattGuardWouldHaveTripped
        expr: |
          max by (site, cause) (tidewatt_agent_guard_trip_info{mode="shadow"} or tidewatt_guard_trip_info{mode="shadow"})
        for: 1m
        labels: { severity: info }
        annotations:
          summary: "In control, the guard of {{ $labels.site }} would have tripped on {{ $labels.cause }}."
          runbook_url: docs/runbook.md#tidewattguardwouldhavetripped
      - alert: TidewattSiteSilent
        expr: |
          max by (site) (tidewatt_site_silent) == 1
          unless on (site) ALERTS{alertname="TidewattSiteUnattended", alertstate="firing"}
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The coordinator hears nothing from {{ $labels.site }}."
          runbook_url: docs/runbook.md#tidewattsitesilent
      - alert: TidewattAgentNotScraped
        expr: |
          max by (site) (tidewatt_site_silent) == 0
          unless on (site) tidewatt_agent_state
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The agent of {{ $labels.site }} reports, but is not scraped, so some alerts are blind."
          runbook_url: docs/runbook.md#tidewattagentnotscraped
      # A new agent waits up to lead_minutes for its first plan to begin.
      - alert: TidewattFailSafe
        expr: max by (site) (tidewatt_agent_state{state="following"}) == 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} has no valid plan, and holds the fail-safe."
          runbook_url: docs/runbook.md#tidewattfailsafe
      - alert: TidewattSlaViolated
        expr: |
          max by (site) (tidewatt_sla_violated) == 1
          and on (site) tidewatt_last_step_age_seconds < 2 * 3600
          and on (site) tidewatt_site_in_control == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} violated the SLA in its last finished step."
          runbook_url: docs/runbook.md#tidewattslaviolated
      # A feed that answers with data older than its max_age_hours is down too.
      - alert: TidewattSourceDown
        expr: max by (site, source) (tidewatt_agent_source_up) == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} has no fresh data from its {{ $labels.source }} source."
          runbook_url: docs/runbook.md#tidewattsourcedown
      - alert: TidewattActuatorFailing
        expr: |
          max by (site, actuator) (avg_over_time(tidewatt_agent_actuator_fault[10m])) > 0.5
          unless on (site, actuator) max_over_time(tidewatt_agent_actuator_drift[15m]) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.actuator }} actuator of {{ $labels.site }} keeps failing."
          runbook_url: docs/runbook.md#tidewattactuatorfailing
      # The agent mends drift at once, so one case is no news.
      - alert: TidewattActuatorDrifting
        expr: max by (site, actuator) (max_over_time(tidewatt_agent_actuator_drift[15m])) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.actuator }} actuator of {{ $labels.site }} does not stay as it was set."
          runbook_url: docs/runbook.md#tidewattactuatordrifting
      - alert: TidewattClockSkew
        expr: max by (site) (abs(tidewatt_clock_skew_seconds)) > 60
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The clocks of {{ $labels.site }} and the coordinator differ by {{ $value | humanizeDuration }}."
          runbook_url: docs/runbook.md#tidewattclockskew
      - alert: TidewattSiteDegraded
        expr: |
          max by (site) (tidewatt_site_degraded) == 1
          unless on (site) ALERTS{alertname=~"Tidewatt(SiteSilent|SiteUnattended|SourceDown|Actuator.+|ClockSkew)"}
          unless on (site) ALERTS{alertname=~"Tidewatt(Guard.+|GridLimit.+|RateTooHigh)"}
          unless on (site) tidewatt_guard_releasing == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} is degraded, for a cause that has no alert of its own."
          runbook_url: docs/runbook.md#tidewattsitedegraded
      - alert: TidewattForecastDrifting
        expr: max by (site, series) (abs(tidewatt_agent_forecast_bias_ratio{series=~"demand|carbon"})) > 0.15
        for: 12h
        labels: { severity: info }
        annotations:
          summary: "The {{ $labels.series }} forecast of {{ $labels.site }} is biased by {{ $value | humanizePercentage }}."
          runbook_url: docs/runbook.md#tidewattforecastdrifting
      # Not a `for` of a day, which every restart of the coordinator would begin again.
      - alert: TidewattPauseForgotten
        expr: |
          min by (site) (min_over_time(tidewatt_site_paused[1d])) == 1
          and on (site) tidewatt_site_paused offset 1d
          and on (site) tidewatt_site_paused
        for: 5m
        labels: { severity: info }
        annotations:
          summary: "Site {{ $labels.site }} has been paused for a day, and saves nothing."
          runbook_url: docs/runbook.md#tidewattpauseforgotten

  # The ledger is what savings are defended with, and a row is final.
  - name: tidewatt-ledger
    rules:
      - alert: TidewattLedgerStalled
        expr: |
          sum by (site) (max by (site, signal) (tidewatt_ledger_steps_total))
            == sum by (site) (max by (site, signal) (tidewatt_ledger_steps_total offset 3h))
          and on (site) tidewatt_site_silent == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Site {{ $labels.site }} reports, but has booked no step for three hours."
          runbook_url: docs/runbook.md#tidewattledgerstalled
      - alert: TidewattLedgerGaps
        expr: |
          max by (site, signal) (tidewatt_ledger_unmeasured_steps_total)
            > max by (site, signal) (tidewatt_ledger_unmeasured_steps_total offset 3h)
        for: 5m
        labels: { severity: info }
        annotations:
          summary: "Steps of {{ $labels.site }} were booked without operating carbon."
          runbook_url: docs/runbook.md#tidewattledgergaps

  # Either daemon.
  - name: tidewatt-daemons
    rules:
      - alert: TidewattReloadFailed
        expr: tidewatt_reload_failed == 1 or tidewatt_agent_reload_failed == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The daemon {{ $labels.instance }} refused its new configuration, and kept the old one."
          runbook_url: docs/runbook.md#tidewattreloadfailed
      - alert: TidewattRequestsRefused
        expr: increase(tidewatt_http_refused_total[10m]) > 0 or increase(tidewatt_agent_http_refused_total[10m]) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The daemon {{ $labels.instance }} keeps refusing requests: {{ $labels.reason }}."
          runbook_url: docs/runbook.md#tidewattrequestsrefused
      - alert: TidewattCertificateExpiring
        expr: |
          (tidewatt_tls_expiry_timestamp_seconds or tidewatt_agent_tls_expiry_timestamp_seconds) - time() < 7 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within a week."
          runbook_url: docs/runbook.md#tidewattcertificateexpiring
