# Wraps a built binary. `make image` runs this with the release folder as the context.
# The base needs a shell, and a glibc and libstdc++ as new as those of the machine that built it.
ARG BASE=debian:12-slim
FROM ${BASE}
ARG BINARY=suprabft
COPY ${BINARY} /usr/local/bin/suprabft
RUN mkdir -p /var/lib/suprabft && chown 10001:10001 /var/lib/suprabft
USER 10001:10001
ENV SUPRABFT_HOME=/var/lib/suprabft
EXPOSE 7100 7101 7102
HEALTHCHECK --interval=5s --timeout=6s --start-period=30s CMD ["suprabft", "ready"]
ENTRYPOINT ["suprabft"]
CMD ["run"]
