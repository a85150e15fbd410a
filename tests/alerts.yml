# For `promtool test rules`. Each series is well at first, and time starts at 0.
rule_files: [../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a server that stops answering
    interval: 1m
    input_series:
      - { series: 'up{job="pushbell"}', values: 1 0 1 0x5 }
      - { series: 'up{job="other"}', values: 0x9 }
    alert_rule_test:
      - { alertname: PushbellIsDown, eval_time: 4m }
      - { alertname: PushbellIsDown, eval_time: 5m, exp_alerts: [exp_labels: { job: pushbell }] }

  - name: a failover, and then a lasting outage
    interval: 1m
    input_series:
      - { series: pushbell_database_up, values: 1 0 1x17 0x20 }
      - { series: pushbell_commit_failures_total, values: 0 9x18 10+9x20 }
      - { series: 'pushbell_refusals_total{reason="unavailable"}', values: 0 9x18 10+9x20 }
      - { series: 'pushbell_refusals_total{reason="ttl"}', values: 0+9x40 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[19m])', eval_time: 19m }
    alert_rule_test:
      - alertname: PushbellCannotReachItsDatabase
        eval_time: 22m
        exp_alerts:
          - exp_annotations: { summary: "The database is down, read-only or stalled. Senders get 503." }
      - { alertname: PushbellCannotCommit, eval_time: 26m, exp_alerts: [{}] }
      - { alertname: PushbellIsTurningClientsAway, eval_time: 31m, exp_alerts: [exp_labels: { reason: unavailable }] }

  - name: a store that grows past half of its bound
    interval: 1m
    input_series:
      - { series: pushbell_store_bytes, values: 40x9 60x9 }
      - { series: pushbell_store_max_bytes, values: 100x19 }
    alert_rule_test:
      - { alertname: PushbellStoreIsFillingUp, eval_time: 9m }
      - alertname: PushbellStoreIsFillingUp
        eval_time: 16m
        exp_alerts:
          - exp_annotations:
              summary: From 60% of the bound, devices that hold the most are refused. Free some disk, or raise --max-store-bytes.

  - name: commits of 50 ms, and of 200
    interval: 1m
    input_series:
      - { series: 'pushbell_commits_total{instance="quick"}', values: 0+100x20 }
      - { series: 'pushbell_commit_seconds_total{instance="quick"}', values: 0+5x20 }
      - { series: 'pushbell_commits_total{instance="slow"}', values: 0+100x20 }
      - { series: 'pushbell_commit_seconds_total{instance="slow"}', values: 0+20x20 }
    alert_rule_test:
      - { alertname: PushbellCommitsAreSlow, eval_time: 20m, exp_alerts: [exp_labels: { instance: slow }] }

  - name: certificates by the days that are left of their life
    interval: 1m
    input_series:
      - { series: 'pushbell_certificate_start_timestamp_seconds{left="30 of 90"}', values: -5184000x20 }
      - { series: 'pushbell_certificate_expiry_timestamp_seconds{left="30 of 90"}', values: 2592000x20 }
      - { series: 'pushbell_certificate_start_timestamp_seconds{left="10 of 90"}', values: -6912000x20 }
      - { series: 'pushbell_certificate_expiry_timestamp_seconds{left="10 of 90"}', values: 864000x20 }
      - { series: 'pushbell_certificate_start_timestamp_seconds{left="2 of 6"}', values: -345600x20 }
      - { series: 'pushbell_certificate_expiry_timestamp_seconds{left="2 of 6"}', values: 172800x20 }
      - { series: 'pushbell_certificate_start_timestamp_seconds{left="1 of 6"}', values: -432000x20 }
      - { series: 'pushbell_certificate_expiry_timestamp_seconds{left="1 of 6"}', values: 86400x20 }
      - { series: 'pushbell_certificate_start_timestamp_seconds{left="none"}', values: 0x20 }
      - { series: 'pushbell_certificate_expiry_timestamp_seconds{left="none"}', values: 0x20 }
    alert_rule_test:
      - alertname: PushbellCertificateExpiresSoon
        eval_time: 20m
        exp_alerts:
          - exp_labels: { left: 10 of 90 }
            exp_annotations: &overdue { summary: "The certificate is missing, or overdue for renewal. The log says why." }
          - { exp_labels: { left: 1 of 6 }, exp_annotations: *overdue }
          - { exp_labels: { left: none }, exp_annotations: *overdue }

  - name: a bridge that fails now and then, and one that keeps failing
    interval: 1m
    input_series:
      - { series: 'pushbell_bridge_failing{app="android"}', values: 1x9 0 1x15 }
      - { series: 'pushbell_bridge_failing{app="ios"}', values: 0 1x25 }
    alert_rule_test:
      - alertname: PushbellBridgeIsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { app: ios }
            exp_annotations: { summary: "FCM or APNs is not taking this app's messages. The log says why." }
