# yaml-language-server: $schema=../../crds/json/kedge.json
# PostgreSQL on a shared disk, behind an address that follows it. docs/postgres-shared-disk.md walks through it.
# Set the values under both `env`s, store the password, and apply:
#
#   kedge sec/pg create && kedge sec/pg add --key password --from FILE
#   kedge apply --wait -f postgres.yaml
#
# Without a stonith device or a watchdog, a lost node is taken over only after `kedge node confirm-down`.
apiVersion: kedge/v1
kind: Volume
metadata: { name: pg }
spec:
  nodes: "*"
  shared: true
  env:
    # The same disk under the same name on every node. It is formatted only if it is blank.
    device: /dev/disk/by-id/CHANGE-ME
  resources:
    fs#1: { type: ext4, dev: "{env.device}", mnt: /srv/pg, mnt_opt: "noatime,errors=remount-ro" }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: pg }
spec:
  nodes: "*"
  orchestrate: ha
  monitor_action: switch
  env:
    address: 192.0.2.20
    interface: eth0
    port: 5432
    # The network that may log in, with a password. It is written to pg_hba.conf once.
    clients: 192.0.2.0/24
    version: 15
    bin: /usr/lib/postgresql/{env.version}/bin
  resources:
    ip#1: { name: "{env.address}", dev: "{env.interface}", expose: "{env.port}/tcp" }
    volume#1: { name: pg, user: postgres, group: postgres, dirperm: "0750" }

    app#1:
      type: simple
      desc: PostgreSQL {env.version}
      user: postgres
      environment: PGDATA={volume#1.mnt}/data

      # `shared` makes one node provision for all. The data gets its name only when it is complete, and a start never
      # runs initdb: a database that has gone is an error, and is not replaced by an empty one.
      shared: true
      blocking_post_provision: |
        set -e
        cd {volume#1.mnt}
        if [ -e data ]; then echo "keeping the database in $PWD/data"; exit 0; fi
        rm -rf data.new
        runuser -u postgres -- {env.bin}/initdb --pgdata data.new --no-instructions --data-checksums \
          --encoding UTF8 --locale C.UTF-8 --auth-local peer --auth-host scram-sha-256
        echo "host all all {env.clients} scram-sha-256" >> data.new/pg_hba.conf
        sync -f .
        mv -T data.new data
        sync -f .

      # The lock files of a node that lost power name a process id, which may be in use here by chance.
      # Every server process works in PGDATA, so the files are stale if no process does.
      start: |
        fuser -s "$PGDATA"
        [ $? != 1 ] || rm -f "$PGDATA/postmaster.pid" {volume#1.mnt}/.s.PGSQL.{env.port}.lock
        exec {env.bin}/postgres -h {env.address} -p {env.port} -k {volume#1.mnt}
      # The start lasts until `check` says up, so this has to cover a crash recovery.
      start_timeout: 1h
      check: "{env.bin}/pg_isready --host {env.address} --port {env.port} --timeout 20"
      retcodes: 0:up 1:down 2:down
      # SIGTERM would wait for the clients to leave.
      stop: "{env.bin}/pg_ctl stop --mode fast --timeout 300"
      stop_timeout: 5m
      # After three restarts in a row have failed, another node takes over.
      restart: 3
      monitor: true

    # Gives the role postgres the Secret's password at each start. psql hashes it, so it reaches no file or log.
    # It is optional, so a failure is a warning in `print status` and leaves the database up.
    app#2:
      type: forking
      desc: the password of postgres
      optional: true
      user: postgres
      secrets_environment: PASSWORD=pg/password
      start: |
        password=$(printenv PASSWORD)
        printf '%s\n' "$password" "$password" |
          {env.bin}/psql --no-psqlrc --host {volume#1.mnt} --port {env.port} --command '\password postgres'
      timeout: 1m
