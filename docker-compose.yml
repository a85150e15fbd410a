# `docker compose up` serves wss://localhost:8443/ from Postgres, with a certificate from a local CA.
# docs/operating.md shows how to trust that CA, and how to go public.

services:
  pushbell:
    build: .
    command: ["serve"]
    environment:
      PUSHBELL_DATABASE: postgres://pushbell:${POSTGRES_PASSWORD:-pushbell}@postgres:5432/pushbell
      PUSHBELL_DATA_DIR: /data
      PUSHBELL_PUBLIC_URL: ${PUSHBELL_PUBLIC_URL:-https://localhost:8443}
      PUSHBELL_TLS_LISTEN: 0.0.0.0:8443
      # Plain HTTP is only for the health check, so it stays inside the container.
      PUSHBELL_LISTEN: 127.0.0.1:8080
    ports:
      - "8443:8443"
    volumes:
      - pushbell-data:/data
    depends_on:
      postgres:
        condition: service_healthy
    healthcheck:
      test: ["CMD", "curl", "--fail", "--silent", "--show-error", "http://127.0.0.1:8080/health"]
      interval: 10s
      timeout: 6s
      start_period: 30s
    restart: unless-stopped
    stop_grace_period: 20s

  postgres:
    image: postgres:17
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
    restart: unless-stopped

volumes:
  pushbell-data:
  postgres-data:
