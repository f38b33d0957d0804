# In place of kube-prometheus-stack's TargetDown, which names no server and so cannot be inhibited.
# It needs resting.rules.yml, and leaves out each target whose address or pod is on a resting server.
groups:
  - name: tidewatt-targets
    rules:
      - alert: TargetDownUnplanned
        expr: |
          100 * avg by (cluster, job, namespace, service) (
            label_replace(1 - up, "server_host", "$1$2", "instance", `\[(.+)\]:\d+|([^:]+):\d+`)
            unless on (server_host)
              label_replace(ALERTS{alertname="TidewattServerResting"}, "server_host", "$1", "server", "(.+)")
            unless on (namespace, pod) (
              kube_pod_info
              and on (node) label_replace(ALERTS{alertname="TidewattServerResting"}, "node", "$1", "server", "(.+)")
            )
          ) > 10
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanize }}% of the targets of {{ $labels.job }} are down, resting servers aside."
