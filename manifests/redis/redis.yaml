# Redis as a primary and its replicas, behind an address that follows the primary. Set `address` to a free one on
# your network, and choose a password. Needs root, a cluster of three to fail over, and Redis 7 with its own service
# disabled. Redis replicates asynchronously, so a failover can lose the last writes: see docs/replicated-apps.md.
#
#   kedge apply --wait -f redis.yaml
#   kedge redis switch --wait
apiVersion: kedge/v1
kind: Secret
metadata: { name: redis }
spec:
  data: { password: change-me }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: redis }
spec:
  topology: replicated
  nodes: "*"
  orchestrate: ha
  env: { address: 192.0.2.30, interface: eth0, data: /srv/redis }
  resources:
    ip#1: { name: "{env.address}", dev: "{env.interface}", role: primary }
    app#1:
      type: simple
      desc: redis-server
      user: redis
      secrets_environment: REDISCLI_AUTH=redis/password
      blocking_pre_start: install -d -m 700 -o redis {env.data}
      # Nothing listens on port 1. A replica of nobody takes no writes, and lets no other replica copy from it.
      start: >-
        cd {env.data} && exec redis-server --save 60 1 --replicaof 127.0.0.1 1 --repl-diskless-sync-delay 0
        --repl-ping-replica-period 3 --repl-timeout 10
        --requirepass "$REDISCLI_AUTH" --masterauth "$REDISCLI_AUTH"
      # The kernel accepts a connection for a server that hangs, and PING fails on one that is only loading.
      check: redis-cli -e info server
      check_interval: 2s
      check_timeout: 5s
      # A replica is ready only while its link to the primary is up.
      ready: redis-cli -e role | grep -qx -e master -e connected
      ready_interval: 1s
      # The count ranks a later primary's data above a former one's, whose offset may have run further.
      promote: redis-cli -e replicaof no one && redis-cli -e incr kedge:promotions
      # A primary first holds its writers, and gives the replicas 5 s to confirm its last offset.
      demote: |
        until redis-cli ping | grep -q PONG; do sleep 0.1; done
        if redis-cli role | grep -qx master; then
          redis-cli -e client pause 30000 write || exit
          for try in $(seq 50); do
            [ $(redis-cli role | awk 'NR % 3 == 2' | sort -u | wc -l) = 1 ] && break
            sleep 0.1
          done
        fi
        redis-cli -e replicaof 127.0.0.1 1 && redis-cli -e client unpause
      position: |
        offset=$(redis-cli info replication | tr -d '\r' | sed -n 's/^master_repl_offset://p')
        promotions=$(redis-cli -e get kedge:promotions) && keys=$(redis-cli -e dbsize) || exit
        if [ "$keys" = 0 ] && [ "$offset" -le 1 ]; then echo empty; else echo "${promotions:-0} $offset"; fi
      # The primary's data may replace this node's, so its last snapshot is kept.
      follow: |
        cd {env.data} && ln -f dump.rdb before-follow.rdb 2>/dev/null
        redis-cli -e replicaof "$KEDGE_PRIMARY_ADDRESS" 6379 || exit
        while link=$(redis-cli -e role) || exit; do
          echo "$link" | grep -qx connected && break
          sleep 0.1
        done
