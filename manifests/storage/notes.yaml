# A web server whose files are on a volume of the default pool, with its front page kept current from a Config.
# Needs python3, and no root.
#
#   kedge apply --wait -f notes.yaml
apiVersion: kedge/v1
kind: Config
metadata: { name: notes }
spec:
  data:
    index.html: <h1>Notes</h1>
---
apiVersion: kedge/v1
kind: Service
metadata: { name: notes }
spec:
  env: { port: 8081 }
  resources:
    volume#1:
      size: 100m
      directories: uploads
      configs: notes/index.html:/
    app#1:
      type: simple
      start: python3 -m http.server {env.port} --bind 127.0.0.1 --directory {volume#1.mnt}
