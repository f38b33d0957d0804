# Values for kube-prometheus-stack's own chart, so that resting servers page nobody. See docs/monitoring.md.
# Helm replaces a list whole, so add to any of these that you already set.
prometheus:
  prometheusSpec:
    additionalAlertRelabelConfigs: # as in deploy/alertmanager/prometheus.yml
      - source_labels: [server, node, instance]
        regex: ";{0,2}([^;]+).*"
        target_label: server_host
      - source_labels: [server_host]
        regex: '\[(.+)\]:\d+|([^:]+):\d+'
        replacement: $1$2
        target_label: server_host
      - source_labels: [server, server_host]
        regex: ';(\d+\.\d+\.\d+\.\d+|[\da-fA-F]*:[\da-fA-F:.]+)|;([^.:]+).*'
        replacement: $1$2
        target_label: server

defaultRules:
  disabled:
    TargetDown: true # tidewatt's chart replaces it, with prometheusRule.resting

# Targets are named by address. The label `node` lets an agent match them to its inventory.
prometheus-node-exporter:
  prometheus:
    monitor:
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_node_name]
          targetLabel: node
