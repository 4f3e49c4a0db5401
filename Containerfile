# See docs/containers.md. Only the package is copied, so no .env or certificate gets into the image.
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /source/
COPY harvester /source/harvester
RUN pip install --no-cache-dir /source && rm -r /source

# Any user id works. It has no home folder, so the quota ledger needs another place.
ENV HARVESTER_STATE_DIR=/tmp/harvester-state
USER 10001
WORKDIR /feed
ENTRYPOINT ["harvester"]
