# A web server for the Config `pages`, on http://127.0.0.1:8082. Commit a change here, and it restarts.
apiVersion: kedge/v1
kind: Service
metadata: { name: site }
spec:
  env: { port: 8082 }
  resources:
    volume#1: { size: 10m, configs: "pages/*:/" }
    app#1:
      type: simple
      start: python3 -m http.server {env.port} --bind 127.0.0.1 --directory {volume#1.mnt}
