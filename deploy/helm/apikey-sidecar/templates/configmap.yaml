apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "configMap" . }}
data: {{- toYaml (dict "sidecar.toml" .Values.settings) | nindent 2 }}
