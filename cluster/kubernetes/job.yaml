# One run on a cluster that the Dask operator starts for it. Checked against the schemas, never run.
# Set the image, the two URLs and the workers. The secret `mmvdist-s3` holds the AWS_* variables.
# For a folder of scans that are zarr stores, write `study` in place of `reconstruct`.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: mmvdist
spec:
  job:
    spec:
      # The operator removes the workers once this pod has ended, and a pod that restarts never
      # does. After a failure, delete the job and apply it again: it goes on where it stopped.
      restartPolicy: Never
      containers:
        - name: driver
          image: registry.example.org/mmvdist:0.3.0
          args: [mmvdist, reconstruct, "s3://bucket/scan.zarr", "s3://bucket/out.zarr",
                 --resume, --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          # The operator starts this pod together with the scheduler's, which may take longer.
          env: [{name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 30m}]
          envFrom: [{secretRef: {name: mmvdist-s3}}]
          resources: {requests: {cpu: "1", memory: 2Gi}}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          containers:
            - name: worker
              image: registry.example.org/mmvdist:0.3.0
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1",
                     --memory-limit, 3.8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              envFrom: [{secretRef: {name: mmvdist-s3}}]
              resources: {limits: {cpu: "1", memory: 4Gi}}
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: registry.example.org/mmvdist:0.3.0
              args: [dask, scheduler, --no-dashboard]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe: {httpGet: {port: http-dashboard, path: /health}}
              resources: {requests: {cpu: "1", memory: 2Gi}}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: mmvdist, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
---
# A scheduler runs whatever it is sent, so only this job's pods and the operator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mmvdist
spec:
  podSelector: {matchLabels: {dask.org/cluster-name: mmvdist}}
  ingress:
    - from:
        - podSelector: {matchLabels: {dask.org/cluster-name: mmvdist}}
        - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: dask-operator}}
