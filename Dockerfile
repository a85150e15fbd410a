ARG RUST_IMAGE=rust:1.95-bookworm
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
# A Cargo profile. Packages use `dist`.
ARG PROFILE=release
WORKDIR /src
COPY . .
RUN cargo install --locked --path crates/pushbell --profile "$PROFILE" --root /out && rm -rf target

FROM ${DEBIAN_IMAGE}
# curl is for the health check. A new volume takes its owner from /data.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /data pushbell \
    && install -d -o pushbell -g pushbell -m 0700 /data
COPY --from=build /out/bin/pushbell /usr/local/bin/pushbell
USER pushbell
WORKDIR /data
VOLUME /data
ENV PUSHBELL_DATA_DIR=/data
EXPOSE 8443
HEALTHCHECK --interval=10s --timeout=6s --start-period=30s \
    CMD ["curl", "--fail", "--silent", "--show-error", "http://127.0.0.1:8080/health"]
ENTRYPOINT ["pushbell"]
CMD ["serve", "--tls-listen", "0.0.0.0:8443"]
