{{- if .Values.serviceMonitor.enabled -}}
# It lists the pods that are not ready too, whose metrics say why.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "name" . }}-metrics
  labels: {{ include "labels" . }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{ include "labels" . }}
  ports:
    - {name: metrics, port: 8470, targetPort: 8470}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "name" . }}
  labels: {{ toJson .Values.serviceMonitor.labels }}
spec:
  selector:
    matchLabels: {{ include "labels" . }}
  endpoints:
    - port: metrics
      interval: {{ .Values.serviceMonitor.interval | quote }}
      {{- with .Values.serviceMonitor.tokenKey }}
      authorization:
        credentials: {name: {{ $.Values.existingSecret | quote }}, key: {{ quote . }}}
      {{- end }}
      # The alerts and the dashboard select on this name.
      relabelings: [{action: replace, targetLabel: job, replacement: apikey-sidecar}]
{{- end }}
{{- if .Values.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "name" . }}
  labels: {{ toJson .Values.alerts.labels }}
spec: {{- .Files.Get "alerts.yml" | trim | nindent 2 }}
{{- end }}
