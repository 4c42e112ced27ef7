# Any image with Python 3.11 or later and its venv module.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
COPY pyproject.toml README.md LICENSE /source/
COPY daemon /source/daemon
COPY systemd/build.sh /source/systemd/
RUN bash /source/systemd/build.sh /opt/sunwire

FROM ${BASE_IMAGE}
RUN useradd --uid 10001 --groups dialout,plugdev --home-dir /var/lib/sunwire --no-create-home sunwire \
    && install -d -o sunwire /var/lib/sunwire
COPY --from=build /opt/sunwire /opt/sunwire
ENV PATH=/opt/sunwire/bin:/usr/local/bin:/usr/bin:/bin \
    STATE_DIRECTORY=/var/lib/sunwire \
    SUNWIRE_HEARTBEAT=/dev/shm/sunwire-alive
USER 10001
VOLUME /var/lib/sunwire
EXPOSE 502 8480
# The daemon touches the file every 10 s while its polling makes progress.
HEALTHCHECK --start-period=30s CMD find "$SUNWIRE_HEARTBEAT" -mmin -1 | grep -q .
ENTRYPOINT ["sunwire"]
CMD ["run"]
