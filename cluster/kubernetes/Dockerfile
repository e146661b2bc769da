# From the root of the repository: docker build -f cluster/kubernetes/Dockerfile -t mmvdist .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /source/
COPY mmvdist /source/mmvdist
RUN pip install --no-cache-dir '/source[s3]' && useradd --create-home --uid 1000 mmvdist
# A container sees all cores of its node. PJRT_NPROC is the one variable that limits JAX's threads.
ENV PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
USER 1000
WORKDIR /home/mmvdist
