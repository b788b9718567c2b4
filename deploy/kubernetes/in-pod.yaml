# The sidecar as a container in the application's own pod, with Caddy beside them. Kubernetes 1.30 or later.
# Set both images and public_url, create the Secret that shared.yaml describes, and:
#
#   kubectl create configmap app-proxy --from-file=deploy/caddy/Caddyfile
#
# `make recipes` renders deploy/kubernetes/in-pod.yaml from the chart, with deploy/helm/manifests/in-pod.yaml as its values.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: app
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: "app"}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8080}]
    - ports: [{port: 8470}]
      from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: ["monitoring"]}

---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: app
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: "app"}

---
apiVersion: v1
kind: ConfigMap
metadata:
  name: app-sidecar
data:
  sidecar.toml: |
    [server]
    # Caddy is on loopback. Add the load balancer or ingress in front, here and in LOAD_BALANCERS below.
    trusted_proxies = ["127.0.0.1"]
    public_url = "https://api.example.com"
    drain = "0s"  # it is stopped only after Caddy has ended
  
    [[routes]]
    path = "/health"
    public = true
  
    [[routes]]
    path = "/**"

---
apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  selector: {app.kubernetes.io/name: "app"}
  ports:
    - {name: http, port: 80, targetPort: http}

---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: "app"}
  template:
    metadata:
      labels: {app.kubernetes.io/name: "app"}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: sidecar
          image: "apikey-sidecar:VERSION"
          restartPolicy: Always  # so it starts before the other containers, and stops after them
          envFrom:
            - secretRef: {name: "apikey-sidecar"}
          env:
            - {name: SIDECAR_CONFIG, value: /etc/sidecar/sidecar.toml}
          ports:
            - {name: sidecar, containerPort: 8470}
          # Liveness ignores the store: a restart during an outage would throw the cache away.
          livenessProbe: {httpGet: {path: /healthz, port: 8470}, periodSeconds: 10, timeoutSeconds: 3}
          startupProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 1, failureThreshold: 120}
          readinessProbe: {httpGet: {path: /readyz, port: 8470}, periodSeconds: 5, timeoutSeconds: 2}
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 100m
              memory: 192Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/sidecar, readOnly: true}
            - {name: tmp, mountPath: /tmp}  # for `sidecar import`
      containers:
        - env:
          - name: LOAD_BALANCERS
            value: 198.51.100.1
          image: caddy:2.11
          lifecycle:
            preStop:
              sleep:
                seconds: 10
          livenessProbe:
            tcpSocket:
              port: 8080
          name: proxy
          ports:
          - containerPort: 8080
            name: http
          readinessProbe:
            httpGet:
              path: /health
              port: 8080
            periodSeconds: 5
            timeoutSeconds: 2
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 100m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              add:
              - NET_BIND_SERVICE
              drop:
              - ALL
            readOnlyRootFilesystem: true
          volumeMounts:
          - mountPath: /etc/caddy
            name: proxy
            readOnly: true
          - mountPath: /data
            name: proxy-data
        - image: app:VERSION
          lifecycle:
            preStop:
              sleep:
                seconds: 15
          name: app
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 100m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
      volumes:
        - name: tmp
          emptyDir: {}
        - name: settings
          configMap: {name: app-sidecar}
        - configMap:
            name: app-proxy
          name: proxy
        - emptyDir: {}
          name: proxy-data
