apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: dlss-dask
spec:
  cluster: dlss-dask
  minimum: 1
  maximum: 100
