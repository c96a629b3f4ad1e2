# Whoever reaches the scheduler can run code, so only our own pods may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dlss-dask
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: dlss-dask
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: dlss-dask
