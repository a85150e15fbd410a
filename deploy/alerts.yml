# Prometheus rules for a scrape job named "pushbell". tests/alerts.yml tests them.
groups:
  - name: pushbell
    rules:
      - alert: PushbellIsDown
        expr: up{job="pushbell"} == 0
        for: 2m
      - alert: PushbellCannotReachItsDatabase
        expr: pushbell_database_up == 0
        for: 2m
        annotations:
          summary: The database is down, read-only or stalled. Senders get 503.
      - alert: PushbellStoreIsFillingUp
        expr: pushbell_store_bytes / pushbell_store_max_bytes > 0.5
        for: 5m
        annotations:
          summary: From 60% of the bound, devices that hold the most are refused. Free some disk, or raise --max-store-bytes.
      - alert: PushbellCannotCommit
        expr: rate(pushbell_commit_failures_total[2m]) > 0
        # Longer than the range, so that one failover does not fire it.
        for: 5m
      - alert: PushbellCommitsAreSlow
        expr: rate(pushbell_commit_seconds_total[5m]) / rate(pushbell_commits_total[5m]) > 0.1
        for: 15m
      - alert: PushbellIsTurningClientsAway
        expr: rate(pushbell_refusals_total{reason=~"overloaded|unavailable|connection_limit"}[5m]) > 0
        for: 10m
      - alert: PushbellCertificateExpiresSoon
        # Renewal is due with a third of its life left, so a short-lived one is judged by that.
        expr: |
          pushbell_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          and pushbell_certificate_expiry_timestamp_seconds - time()
            < (pushbell_certificate_expiry_timestamp_seconds - pushbell_certificate_start_timestamp_seconds) / 4
        for: 15m
        annotations:
          summary: The certificate is missing, or overdue for renewal. The log says why.
      - alert: PushbellBridgeIsFailing
        expr: pushbell_bridge_failing == 1
        for: 20m
        annotations:
          summary: FCM or APNs is not taking this app's messages. The log says why.
