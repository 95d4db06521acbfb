# Runs the controller beside this file. Install kedge, pg and tsx in its folder, and give it a PostgreSQL superuser.
apiVersion: kedge/v1
kind: Secret
metadata: { name: database-controller }
spec:
  data: { password: CHANGE-ME }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: database-controller }
spec:
  nodes: "*"
  topology: flex
  flex_target: 2
  resources:
    app#1:
      type: simple
      cwd: /opt/database-controller
      start: node --import tsx controller.ts
      environment: PGHOST=192.0.2.20 PGPORT=5432 PGUSER=postgres
      secrets_environment: PGPASSWORD=database-controller/password
