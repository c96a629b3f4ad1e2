# A standing DaskCluster that grows and shrinks with its work.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../parts
  - autoscaler.yaml
