# docker build --tag tidewatt:0.2.0 .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/tidewatt \
 && /opt/tidewatt/bin/pip install --no-cache-dir --only-binary :all: --constraint requirements.lock '.[postgres]' \
 && /opt/tidewatt/bin/pip uninstall --yes pip setuptools

FROM ${BASE}
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ipmitool \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/tidewatt /opt/tidewatt
# A new named volume takes its owner from this folder.
RUN install --directory --owner 65534 --group 65534 /var/lib/tidewatt
# Only the state folder and /tmp are written to. USER names whoever pauses a site, under any user id.
ENV PATH=/opt/tidewatt/bin:$PATH HOME=/tmp USER=tidewatt PYTHONUNBUFFERED=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Prometheus's image has the same user, so the two can share a token's file.
USER 65534:65534
WORKDIR /var/lib/tidewatt
EXPOSE 9470 9471
# No shell stands between, so SIGTERM and SIGHUP reach the daemon.
ENTRYPOINT ["tidewatt"]
CMD ["--help"]
