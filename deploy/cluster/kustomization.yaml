apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - network-policy.yaml
  - scheduler.yaml
  - workers.yaml
components:
  - ../pod
