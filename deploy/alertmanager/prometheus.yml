# Merge this into the file of the Prometheus that scrapes the agent.
rule_files:
  - resting.rules.yml
alerting:
  # Gives each alert two labels that name the node or host that it is about. One must equal the server's name in the
  # inventory, or its address.
  alert_relabel_configs:
    # `server_host` is the first of these labels, without its port.
    - source_labels: [server, node, instance]
      regex: ";{0,2}([^;]+).*"
      target_label: server_host
    - source_labels: [server_host]
      regex: '\[(.+)\]:\d+|([^:]+):\d+'
      replacement: $1$2
      target_label: server_host
    # `server` is an address whole, or a name without its domain.
    - source_labels: [server, server_host]
      regex: ';(\d+\.\d+\.\d+\.\d+|[\da-fA-F]*:[\da-fA-F:.]+)|;([^.:]+).*'
      replacement: $1$2
      target_label: server
