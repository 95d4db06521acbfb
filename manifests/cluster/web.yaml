# A web server behind an address that follows it from node to node. Set `address` to a free one on your network.
# Needs root, and a cluster of three to fail over.
#
#   kedge apply --wait -f web.yaml
#   kedge web switch --wait
apiVersion: kedge/v1
kind: Service
metadata: { name: web }
spec:
  nodes: "*"
  orchestrate: ha
  env: { address: 192.0.2.10, interface: eth0, port: 8080 }
  resources:
    ip#1: { name: "{env.address}", dev: "{env.interface}" }
    app#1:
      type: simple
      start: >-
        node -e "require('http').createServer((_, reply) => reply.end('Hello from {nodename}')).listen({env.port}, '{env.address}')"
