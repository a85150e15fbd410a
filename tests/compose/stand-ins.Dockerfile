# Each stage has the variables, paths, user and start-up of its official image that we rely on.
ARG BASE=scratch

FROM ${BASE} AS postgres
RUN useradd --system --uid 999 --user-group --home-dir /var/lib/postgresql postgres \
    && install -d /etc/postgresql-common \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.conf \
    && apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends postgresql-15 \
    && install -d -o postgres -g postgres -m 1777 /var/lib/postgresql/data /var/run/postgresql
ENV LANG=C.UTF-8 PGDATA=/var/lib/postgresql/data PATH=/usr/local/bin:/usr/bin:/bin:/usr/lib/postgresql/15/bin
COPY start-postgres /usr/local/bin/
VOLUME /var/lib/postgresql/data
STOPSIGNAL SIGINT
ENTRYPOINT ["start-postgres"]
CMD ["postgres"]

# The official one is Alpine, so BusyBox comes first on the path. It runs as root, with no entry point.
FROM ${BASE} AS caddy
RUN apt-get update && apt-get install -y --no-install-recommends busybox caddy \
    && mkdir -p /busybox /config/caddy /data/caddy && busybox --install -s /busybox
ENV XDG_CONFIG_HOME=/config XDG_DATA_HOME=/data PATH=/busybox:/usr/bin
WORKDIR /srv
CMD ["caddy", "run", "--config", "/etc/caddy/Caddyfile", "--adapter", "caddyfile"]

# A machine for the .deb. It stands in for no image.
FROM ${BASE} AS systemd
RUN apt-get update && apt-get install -y --no-install-recommends man-db systemd && rm /usr/sbin/policy-rc.d
ENV container=docker
STOPSIGNAL SIGRTMIN+3
# Docker mounts the control groups read-only, so systemd has to mount its own.
CMD ["sh", "-c", "umount --recursive /sys/fs/cgroup && exec /lib/systemd/systemd"]

FROM ${BASE} AS rust
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev
ENV CARGO_HOME=/usr/local/cargo PATH=/usr/local/cargo/bin:/usr/local/bin:/usr/bin:/bin
COPY toolchain /usr/local/cargo
COPY ca-certificates.crt /etc/ssl/certs/
