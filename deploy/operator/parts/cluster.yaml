apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dlss-dask
  labels:
    app.kubernetes.io/name: dlss-dask  # the operator copies this to the pods
spec:
  worker:
    replicas: 2
    spec: {}
  scheduler:
    spec: {}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dlss-dask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
