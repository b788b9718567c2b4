apiVersion: v1
kind: Service
metadata:
  name: {{ include "name" . }}
spec:
  selector: {{ include "labels" . }}
  ports:
    {{- if include "inPod" . }}
    {{- /* By number: before Kubernetes 1.33, a Service does not find a named port in a sidecar container. */}}
    - {name: http, port: 80, targetPort: {{ if include "upstream" . }}8080{{ else }}http{{ end }}}
    {{- else }}
    - {name: http, port: 8470, targetPort: sidecar}
    {{- if include "upstream" . }}
    - {name: gateway, port: 80, targetPort: gateway}
    {{- end }}
    {{- end }}
