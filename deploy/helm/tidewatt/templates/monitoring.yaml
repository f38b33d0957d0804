{{/* The files are links to other folders of deploy/. `helm package` puts their contents in. */}}
{{- $labels := include "tidewatt.labels" . | fromYaml }}
{{- if .Values.prometheusRule.enabled }}
{{- range .Values.prometheusRule.resting | default false | ternary (list "alerts" "resting" "targets") (list "alerts") }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "tidewatt.name" $ }}{{ if ne . "alerts" }}-{{ . }}{{ end }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- list $ $labels $.Values.prometheusRule.labels | include "tidewatt.selectedLabels" | nindent 4 }}
spec: {{- printf "files/%s.rules.yml" . | $.Files.Get | nindent 2 }}
{{- end }}
{{- end }}

{{- if .Values.dashboards.enabled }}
{{- range $path, $content := .Files.Glob "files/dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "tidewatt.name" $ }}-dashboard-{{ base $path | trimSuffix ".json" }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- merge (deepCopy $labels) $.Values.dashboards.labels | toYaml | nindent 4 }}
  {{- with $.Values.dashboards.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data: {{- dict (printf "tidewatt-%s" (base $path)) (toString $content) | toYaml | nindent 2 }}
{{- end }}
{{- end }}
