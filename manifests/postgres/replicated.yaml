# yaml-language-server: $schema=../../crds/json/kedge.json
# PostgreSQL on every node, with one primary behind an address. docs/postgres.md walks through it.
apiVersion: kedge/v1
kind: Service
metadata: { name: pg }
spec:
  topology: replicated
  nodes: "*"
  orchestrate: ha
  resources:
    ip#1: { name: 192.0.2.20, dev: eth0, role: primary }
    app#1: { type: postgres, data: /srv/pg/data, password: pg/password, clients: 192.0.2.0/24 }
