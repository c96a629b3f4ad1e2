# A DaskCluster for the dask-kubernetes operator, with the pod specs of the plain manifests.
# Resources marked as local configuration only lend their specs, and are not applied.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../cluster
  - cluster.yaml
  - network-policy.yaml
  - service-account.yaml
patches:
  - target:
      kind: Deployment|Service
    patch: |-
      - op: add
        path: /metadata/annotations
        value: {config.kubernetes.io/local-config: "true"}
  # The operator names each worker, and retires it by that name.
  - patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: dlss-dask-workers}
      spec:
        template:
          spec:
            containers:
              - name: main
                env:
                  - {name: DASK_WORKER_NAME, $patch: delete}
  - patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: dlss-dask-scheduler}
      spec:
        template:
          spec:
            serviceAccountName: dlss-dask-scheduler
            automountServiceAccountToken: true
  # The operator has no certificate, so it scales through the HTTP API. The first route that
  # matches is taken, so ours chooses the workers that go.
  - patch: |-
      apiVersion: v1
      kind: ConfigMap
      metadata: {name: dlss-dask-settings}
      data:
        DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: >-
          ["distributed.http.health", "dlss_dask.pipeline.scheduler", "distributed.http.scheduler.api"]
replacements:
  - source: {kind: Deployment, name: dlss-dask-scheduler, fieldPath: spec.template.spec}
    targets:
      - select: {kind: DaskCluster}
        fieldPaths: [spec.scheduler.spec]
  - source: {kind: Deployment, name: dlss-dask-workers, fieldPath: spec.template.spec}
    targets:
      - select: {kind: DaskCluster}
        fieldPaths: [spec.worker.spec]
