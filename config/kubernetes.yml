# Workers that KEDA scales by `worker_demand`, and a sweeper that serves that metric while there are none.
# Change the image, the app and Prometheus's address. The secret shop-worker holds WORKER_AMQP_URL and
# WORKER_REDIS_URL. Prometheus must scrape the pods, which the annotations ask for, and keep their
# label `app`. For alerts.yml, it must name that job "worker".

apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop-worker
spec:
  selector:
    matchLabels: {app: shop-worker}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  template:
    metadata:
      labels: {app: shop-worker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      # shutdown_grace, and time to hand over.
      terminationGracePeriodSeconds: 45
      # A service named "worker" would otherwise add variables that look like settings.
      enableServiceLinks: false
      containers:
        - name: worker
          image: shop:1
          args: ["run", "shop:app", "--http", ":8080"]
          envFrom:
            - secretRef: {name: shop-worker}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          # It fails only if the worker itself is stuck. An outage of a server restarts nothing.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop-sweeper
spec:
  replicas: 1
  selector:
    matchLabels: {app: shop-sweeper}
  template:
    metadata:
      labels: {app: shop-sweeper}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      enableServiceLinks: false
      containers:
        - name: sweeper
          image: shop:1
          args: ["sweep", "--http", ":8080"]
          envFrom:
            - secretRef: {name: shop-worker}
          ports:
            - {name: http, containerPort: 8080}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            initialDelaySeconds: 30
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 50m, memory: 128Mi}
            limits: {memory: 256Mi}
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: shop-worker
spec:
  scaleTargetRef: {name: shop-worker}
  # 0 works too, once a worker has run each process. Until then the sweeper does not know of it.
  minReplicaCount: 1
  maxReplicaCount: 10
  # While the metric is missing, as in an outage.
  fallback: {failureThreshold: 3, replicas: 2}
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring:9090
        # Every pod reports the same demand, hence the max.
        query: sum(max by (process) (worker_demand{app=~"shop-(worker|sweeper)"}))
        # What one worker should have: about its `threads` for def processes, or its `concurrency`.
        threshold: "16"
        ignoreNullValues: "false"
