# yaml-language-server: $schema=../../crds/json/kedge.json
# A pod that other containers find by name. Needs root, Docker or podman, containernetworking-plugins and iptables.
# Set `listen` to an address of this host, other than loopback. Then:
#
#   kedge apply --wait -f pod.yaml
#   kedge visitor run --rid task#fetch      # fetches http://hello from another pod
apiVersion: kedge/v1
kind: DnsBackend
metadata: { name: pods }
spec: { type: builtin, listen: 192.0.2.1 }
---
# On a cluster, the pods of all nodes reach each other through it.
apiVersion: kedge/v1
kind: Network
metadata: { name: pods }
spec: { type: routed_bridge, network: 10.40.0.0/16 }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: hello }
spec:
  env:
    pause: registry.k8s.io/pause:3.9
    image: docker.io/library/busybox:1.36
  resources:
    # It only holds the network namespace, so the address outlasts a restart of the application.
    container#0: { image: "{env.pause}", hostname: "{name}", rm: true }
    ip#0: { type: cni, netns: container#0, network: pods, expose: 80/tcp, wait_dns: 1m }
    container#1:
      image: "{env.image}"
      netns: container#0
      rm: true
      command: sh -c "echo Hello from {name} on {nodename} > /tmp/index.html && exec httpd -f -h /tmp"
---
apiVersion: kedge/v1
kind: Service
metadata: { name: visitor }
spec:
  env:
    pause: registry.k8s.io/pause:3.9
    image: docker.io/library/busybox:1.36
  resources:
    container#0: { image: "{env.pause}", hostname: "{name}", rm: true }
    ip#0: { type: cni, netns: container#0, network: pods }
    task#fetch:
      type: oci
      image: "{env.image}"
      netns: container#0
      command: wget -qO- http://hello
      timeout: 1m
