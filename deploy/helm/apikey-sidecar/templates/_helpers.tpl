{{- define "name" }}{{ .Values.name | default .Release.Name }}{{ end }}

{{- define "labels" }}{app.kubernetes.io/name: {{ include "name" . | quote }}}{{ end }}

{{- define "inPod" }}{{ if eq .Values.shape "in-pod" }}true{{ end }}{{ end }}

{{- define "configMap" }}{{ include "name" . }}{{ if include "inPod" . }}-sidecar{{ end }}{{ end }}

{{- /* Empty where there is no gateway. */}}
{{- define "upstream" }}
{{- if .Values.gateway.enabled }}
{{- .Values.gateway.upstream | default (ternary "http://127.0.0.1:3000" "" (eq .Values.shape "in-pod")) }}
{{- end }}
{{- end }}

{{- define "confined" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
{{- end }}

{{- define "sidecar" -}}
- name: sidecar
  image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
  {{- if include "inPod" . }}
  restartPolicy: Always  # so it starts before the other containers, and stops after them
  {{- end }}
  envFrom:
    - secretRef: {name: {{ .Values.existingSecret | quote }}}
  env:
    - {name: SIDECAR_CONFIG, value: /etc/sidecar/sidecar.toml}
    {{- with .Values.drain }}
    - {name: SIDECAR_SERVER__DRAIN, value: {{ ternary "0s" . (eq $.Values.shape "in-pod") | quote }}}
    {{- end }}
    {{- with include "upstream" . }}
    - {name: SIDECAR_GATEWAY__UPSTREAM, value: {{ quote . }}}
    - {name: SIDECAR_GATEWAY__HOST, value: 0.0.0.0}
    {{- end }}
    {{- with .Values.env }}{{ toYaml . | nindent 4 }}{{ end }}
  ports:
    - {name: sidecar, containerPort: 8470}
    {{- if include "upstream" . }}
    - {name: gateway, containerPort: 8080}
    {{- end }}
  # Liveness ignores the store: a restart during an outage would throw the cache away.
  livenessProbe: {httpGet: {path: /healthz, port: 8470}, periodSeconds: 10, timeoutSeconds: 3}
  {{- if include "inPod" . }}
  startupProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 1, failureThreshold: 120}
  readinessProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 5, timeoutSeconds: 2}
  {{- else }}
  startupProbe: {httpGet: {path: /healthz, port: 8470}, periodSeconds: 2, failureThreshold: 60}
  readinessProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 2, timeoutSeconds: 2}
  {{- end }}
  resources: {{- toYaml .Values.resources | nindent 4 }}
  securityContext: {{- include "confined" . | nindent 4 }}
  volumeMounts:
    - {name: settings, mountPath: /etc/sidecar, readOnly: true}
    - {name: tmp, mountPath: /tmp}  # for `sidecar import`
{{- end }}
