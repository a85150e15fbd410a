# Patroni's settings on the first of three machines. docs/postgres.md explains them.
scope: pushbell
name: db1
etcd3:
  hosts: db1:2379,db2:2379,db3:2379
restapi:
  listen: db1:8008
  connect_address: db1:8008
  authentication: { username: patroni, password: CHANGE-ME }

bootstrap:
  dcs:
    # A commit waits for a replica, and only that replica can be promoted.
    synchronous_mode: true
    # With no replica left, writes wait. Otherwise they would go on with one copy.
    synchronous_mode_strict: true
    # A dead primary is replaced after ttl. Keep loop_wait + 2 * retry_timeout within that.
    ttl: 20
    loop_wait: 2
    retry_timeout: 8
    postgresql:
      use_pg_rewind: true
  initdb: [encoding: UTF8, data-checksums]

postgresql:
  listen: db1:5432
  connect_address: db1:5432
  bin_dir: /usr/lib/postgresql/15/bin
  data_dir: /var/lib/postgresql/15/pushbell
  authentication:
    superuser: { username: postgres, password: CHANGE-ME }
    replication: { username: replicator, password: CHANGE-ME }
  pg_hba:
    - host all all samenet scram-sha-256
    - host replication replicator samenet scram-sha-256
