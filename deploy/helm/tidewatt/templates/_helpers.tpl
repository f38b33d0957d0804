{{- define "tidewatt.name" -}}
{{ .Release.Name }}{{ if not (contains "tidewatt" .Release.Name) }}-tidewatt{{ end }}
{{- end }}

{{/* The name is fixed: the Kubernetes drain never stops a node that runs a pod with it. */}}
{{- define "tidewatt.selector" -}}
app.kubernetes.io/name: tidewatt
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "tidewatt.labels" -}}
{{ include "tidewatt.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* The labels of a monitor or of rules. Takes root, the object's own labels, and the user's. */}}
{{- define "tidewatt.selectedLabels" -}}
{{- $labels := merge (deepCopy (index . 1)) (last .) }}
{{- with (first .).Values.prometheusRelease }}{{ $labels = merge $labels (dict "release" .) }}{{ end }}
{{- toYaml $labels }}
{{- end }}

{{/* A `config`, whether YAML or TOML text, as JSON. Takes its place in the values, and itself. */}}
{{- define "tidewatt.config" -}}
{{- $config := last . | default dict }}
{{- if kindIs "string" $config }}
  {{- $config = fromToml $config }}
  {{- with $config.Error }}{{ fail (printf "%s is not TOML: %s" (first $) .) }}{{ end }}
{{- end }}
{{- $json := toJson $config }}
{{- with regexFind "\"(\\w*token|password|secret)\":\"" $json }}
  {{- fail (printf "%s: %s is a secret, and would land in a ConfigMap; write { file = \"secrets/KEY\" }" (first $) (trimAll "\":" .)) }}
{{- end }}
{{- $json }}
{{- end }}

{{/* Helm's toToml would write every whole number of the values as 60.0, which a count refuses. */}}
{{- define "tidewatt.toml" -}}
{{- join "\n" (include "tidewatt.tomlPairs" . | fromJsonArray) }}
{{- end }}

{{- define "tidewatt.tomlPairs" -}}
{{- $pairs := list }}
{{- range $key, $value := . }}
  {{- if not (kindIs "invalid" $value) }}
    {{- $bare := regexMatch "^[A-Za-z0-9_-]+$" $key }}
    {{- $pairs = printf "%s = %s" (ternary $key (toRawJson $key) $bare) (include "tidewatt.tomlValue" $value) | append $pairs }}
  {{- end }}
{{- end }}
{{- toJson $pairs }}
{{- end }}

{{- define "tidewatt.tomlValue" -}}
{{- if kindIs "map" . -}}
  { {{ join ", " (include "tidewatt.tomlPairs" . | fromJsonArray) }} }
{{- else if kindIs "slice" . -}}
  [{{ range $index, $item := . }}{{ if $index }}, {{ end }}{{ include "tidewatt.tomlValue" $item }}{{ end }}]
{{- else -}}
  {{ toRawJson . }}
{{- end }}
{{- end }}
