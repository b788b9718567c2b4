# The sidecar as a Deployment of its own, shared by an ingress controller and by services that validate keys.
# Set the image, trusted_proxies and public_url, and create the Secret:
#
#   kubectl create secret generic apikey-sidecar --from-literal=DATABASE_URL=postgresql://... \
#     --from-literal=KEY_HASH_SECRET="$(openssl rand -hex 32)" \
#     --from-literal=INTERNAL_API_SECRET="$(openssl rand -hex 32)" \
#     --from-literal=SIDECAR_ADMIN_TOKEN="$(openssl rand -hex 32)"
#
# `make recipes` renders deploy/kubernetes/shared.yaml from the chart, with deploy/helm/manifests/shared.yaml as its values.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: apikey-sidecar
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: "apikey-sidecar"}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8470}]
      from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: ["ingress-nginx","monitoring"]}
        # Give this label to pods of this namespace that call the sidecar themselves.
        - podSelector:
            matchLabels: {apikey-sidecar/client: "true"}
  egress:
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53}
        - {port: 5432}
        - {port: 443}

---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: apikey-sidecar
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: "apikey-sidecar"}

---
apiVersion: v1
kind: ConfigMap
metadata:
  name: apikey-sidecar
data:
  sidecar.toml: |
    [server]
    trusted_proxies = ["10.244.0.0/16"]  # where the proxy's pods are; the network policy narrows it
    public_url = "https://api.example.com"
    drain = "10s"  # time for the Service to stop sending requests here
  
    # For ingress-nginx.yaml. Remove both lines for nginx, Caddy or Traefik; set the dialect to "envoy" for Envoy.
    [check]
    dialect = "original-url"
    plain_statuses = true
  
    [[routes]]
    path = "/health"
    public = true
  
    [[routes]]
    path = "/v1/projects/{tenant}/**"
  
    [[routes]]
    path = "/**"

---
apiVersion: v1
kind: Service
metadata:
  name: apikey-sidecar
spec:
  selector: {app.kubernetes.io/name: "apikey-sidecar"}
  ports:
    - {name: http, port: 8470, targetPort: sidecar}

---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: apikey-sidecar
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: "apikey-sidecar"}
  template:
    metadata:
      labels: {app.kubernetes.io/name: "apikey-sidecar"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: "apikey-sidecar"}
      containers:
        - name: sidecar
          image: "apikey-sidecar:VERSION"
          envFrom:
            - secretRef: {name: "apikey-sidecar"}
          env:
            - {name: SIDECAR_CONFIG, value: /etc/sidecar/sidecar.toml}
          ports:
            - {name: sidecar, containerPort: 8470}
          # Liveness ignores the store: a restart during an outage would throw the cache away.
          livenessProbe: {httpGet: {path: /healthz, port: 8470}, periodSeconds: 10, timeoutSeconds: 3}
          startupProbe: {httpGet: {path: /healthz, port: 8470}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 2, timeoutSeconds: 2}
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 250m
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/sidecar, readOnly: true}
            - {name: tmp, mountPath: /tmp}  # for `sidecar import`
      volumes:
        - name: tmp
          emptyDir: {}
        - name: settings
          configMap: {name: apikey-sidecar}
