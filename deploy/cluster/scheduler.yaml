apiVersion: apps/v1
kind: Deployment
metadata:
  name: dlss-dask-scheduler
spec:
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: dlss-dask
      app.kubernetes.io/component: scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dlss-dask
        app.kubernetes.io/component: scheduler
    spec:
      containers:
        - name: main
          args:
            - dask
            - scheduler
            - --protocol=tls
            - --host=0.0.0.0  # a port forward arrives at 127.0.0.1
            - --port=8786
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8787
          envFrom:
            - configMapRef:
                name: dlss-dask-settings
          ports:  # the operator looks for these names
            - name: tcp-comm
              containerPort: 8786
            - name: http-dashboard
              containerPort: 8787
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            initialDelaySeconds: 30
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "1", memory: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: dlss-dask-scheduler
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: dlss-dask
    app.kubernetes.io/component: scheduler
  ports:
    - name: tcp-comm
      port: 8786
      targetPort: tcp-comm
