# `docker compose up` serves wss://localhost:8443/ from Postgres, with a certificate from a local CA.
# With PUSHBELL_ACME_DOMAIN set, it serves that domain with a public certificate. See docs/deploying.md.
#
# `docker compose --profile cluster up proxy` serves wss://localhost:9443/ from three nodes instead.
# docs/cluster.md has the rest.

x-service: &service
  restart: unless-stopped
  stop_grace_period: 30s
  # Docker's default log grows until the disk is full.
  logging:
    driver: local

x-pushbell: &pushbell
  <<: *service
  image: ${PUSHBELL_IMAGE:-}
  build:
    context: .
    args:
      RUST_IMAGE: ${RUST_IMAGE:-rust:1.95-bookworm}
      DEBIAN_IMAGE: ${DEBIAN_IMAGE:-debian:bookworm-slim}
      PROFILE: ${PUSHBELL_PROFILE:-release}
  depends_on:
    postgres:
      condition: service_healthy

x-settings: &settings
  PUSHBELL_DATABASE: postgres://pushbell@postgres:5432/pushbell
  PGPASSWORD: ${POSTGRES_PASSWORD:-pushbell}
  PUSHBELL_DATA_DIR: /data
  PUSHBELL_MAX_STORE_BYTES: ${PUSHBELL_MAX_STORE_BYTES:-2GB}
  PUSHBELL_PRIVATE: ${PUSHBELL_PRIVATE:-}

x-node: &node
  <<: *pushbell
  profiles: ["cluster"]
  environment:
    <<: *settings
    PUSHBELL_PUBLIC_URL: ${PUSHBELL_CLUSTER_URL:-https://localhost:9443}
    PUSHBELL_LISTEN: 0.0.0.0:8080
    # No node is published, so whatever reaches one from Docker's private ranges is the proxy.
    PUSHBELL_TRUSTED_PROXY: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
    PUSHBELL_EXEMPT_ADDRESS: gateway

services:
  pushbell:
    <<: *pushbell
    command: ["serve"]
    environment:
      <<: *settings
      PUSHBELL_ACME_DOMAIN: ${PUSHBELL_ACME_DOMAIN:-}
      PUSHBELL_PUBLIC_URL: ${PUSHBELL_PUBLIC_URL:-}
      PUSHBELL_TLS_LISTEN: 0.0.0.0:8443
      # Plain HTTP is only for the health check, so it stays inside the container.
      PUSHBELL_LISTEN: 127.0.0.1:8080
      PUSHBELL_ADMIN_LISTEN: 0.0.0.0:8090
      # Docker relays IPv6 clients from the gateway's address, so they would share one client's limits.
      PUSHBELL_EXEMPT_ADDRESS: gateway
    ports:
      - "8443:8443"
      # If 443 is taken and you need no public certificate, set this to any free port.
      - "${PUSHBELL_HTTPS_PORT:-443}:8443"
      - "127.0.0.1:8090:8090"
    volumes:
      - pushbell-data:/data

  connection-1:
    <<: *node
    command: ["serve", "--role", "connection"]
    volumes:
      - connection-1-data:/data

  connection-2:
    <<: *node
    command: ["serve", "--role", "connection"]
    volumes:
      - connection-2-data:/data

  endpoint:
    <<: *node
    command: ["serve", "--role", "endpoint"]
    volumes:
      - endpoint-data:/data

  proxy:
    <<: *service
    image: ${CADDY_IMAGE:-caddy:2}
    command: ["sh", "/etc/caddy/start"]
    profiles: ["cluster"]
    environment:
      PUSHBELL_PUBLIC_URL: ${PUSHBELL_CLUSTER_URL:-https://localhost:9443}
      PUSH_PORT: "9443"
      CONNECTION_NODES: connection-1:8080 connection-2:8080
      ENDPOINT_NODES: endpoint:8080
    ports:
      - "9443:9443"
    volumes:
      - ./deploy/Caddyfile:/etc/caddy/Caddyfile:ro
      - ./deploy/start-caddy:/etc/caddy/start:ro
      - proxy-data:/data
    depends_on: ["connection-1", "connection-2", "endpoint"]

  postgres:
    <<: *service
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment:
      POSTGRES_USER: pushbell
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-pushbell}
      POSTGRES_DB: pushbell
    volumes:
      - postgres-data:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that sets up a new volume answers on the Unix socket only.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=pushbell"]
      interval: 5s
      timeout: 5s
      retries: 12

volumes:
  pushbell-data:
  postgres-data:
  connection-1-data:
  connection-2-data:
  endpoint-data:
  proxy-data:
