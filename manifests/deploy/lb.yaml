# HAProxy on a floating address, in front of the ready instances of app.yaml.
# Needs root, the package haproxy, and a free address.
#
#   kedge apply --wait -f lb.yaml
apiVersion: kedge/v1
kind: Service
metadata: { name: lb }
spec:
  nodes: "*"
  orchestrate: ha
  env: { address: 10.0.0.100 }
  resources:
    ip#1: { name: "{env.address}", dev: eth0 }
    app#1: { type: haproxy, listen: "{env.address}:80", service: app, port: 8080 }
