# This alert pages nobody. It is there to inhibit the alerts of a server that is off on purpose.
groups:
  - name: tidewatt-resting
    rules:
      - alert: TidewattServerResting
        # It lingers, so that a server's alerts can resolve after its boot. If the agent dies, they page again.
        # It fires under the server's name, and under its address from the inventory or from kube-state-metrics.
        expr: |
          max by (site, server) (
            max_over_time(tidewatt_agent_server_resting{mode="control"}[5m])
            or label_replace(
              max by (site, address) (max_over_time(tidewatt_agent_resting_address_info[5m])),
              "server", "$1", "address", "(.+)"
            )
            or label_replace(
              max by (site, internal_ip) (
                label_replace(max by (node, internal_ip) (kube_node_info{internal_ip!=""}), "server", "$1", "node", "(.+)")
                * on (server) group_left (site)
                topk by (server) (1, max_over_time(tidewatt_agent_server_resting{mode="control"}[5m]))
              ),
              "server", "$1", "internal_ip", "(.+)"
            )
          )
        labels:
          severity: none
        annotations:
          summary: "tidewatt has taken {{ $labels.server }} out of service."
