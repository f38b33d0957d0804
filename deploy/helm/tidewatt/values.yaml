# See docs/deploy.md. Any `config` is a daemon's file: either YAML, or TOML text given with --set-file.
# The chart sets state_dir, listen and the tokens that are missing. Put no secret here.

image:
  repository: tidewatt # none is published: build the Dockerfile, and push it to your registry
  tag: "" # by default, the chart's appVersion
  digest: ""
  pullPolicy: IfNotPresent
  pullSecrets: [] # names

# A Secret of yours. A pod gets only the keys that its config names, as { file = "secrets/KEY" }.
#   kubectl create secret generic tidewatt --from-file=secrets/
existingSecret: tidewatt

coordinator:
  enabled: true
  standby: false # a second replica; it needs `database` in the config
  # Without `sites`, they are this release's agents, or else site-1, as with `tidewatt init`.
  config: null
  service: # one for each replica
    type: ClusterIP
    annotations: {}
  pod:
    resources:
      requests: {cpu: 500m, memory: 1Gi}

# By name, which is also the site's unless the config gives another.
agents: {}
#  berlin:
#    config:
#      site: {pue: 1.4}
#      prometheus: {url: "http://prometheus.monitoring:9090", presets: [node_exporter, haproxy]}
#      inventory: {file: servers.csv}
#      carbon: {provider: electricity_maps, zone: DE, token: {file: secrets/electricity-maps.token}}
#    pod:
#      files:
#        - configMap: {name: berlin-inventory}

# For every pod. `coordinator.pod` and `agents.NAME.pod` are merged over it.
pod:
  storage: # of the state folder; a coordinator on PostgreSQL has none
    size: 2Gi
    className: ""
  files: [] # sources of a projected volume, whose files appear beside the config
  env: []
  envFrom: []
  volumes: []
  volumeMounts: []
  resources:
    requests: {cpu: 100m, memory: 512Mi}
  labels: {}
  annotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

rbac:
  create: true # roles for the Kubernetes actuators in each agent's config

# The name of your kube-prometheus-stack release. It selects only monitors and rules with that label `release`.
# "" sets no such label, and one in `labels` below comes first.
prometheusRelease: kube-prometheus-stack

serviceMonitor:
  enabled: false
  interval: 30s # the alerts need a minute or less
  labels: {}
  tlsConfig: {} # for daemons with [tls]; serverName is by default the daemon's Service

prometheusRule:
  enabled: false
  resting: false # also the rules for resting servers; first route TidewattServerResting to nobody
  labels: {}

dashboards: # ConfigMaps for Grafana's sidecar
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}
