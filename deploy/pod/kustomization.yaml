# What every pod has: the image, no privileges, a read-only root, the TLS files and the settings.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: pod.yaml
    target:
      kind: Deployment|Job
images:
  - name: dlss-dask
    newName: dlss-dask  # your registry's name for the image
    newTag: 0.3.0
