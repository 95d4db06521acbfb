# yaml-language-server: $schema=../../crds/json/kedge.json
# nginx, run by its Pacemaker agent. Needs root and the packages resource-agents and nginx-light.
#
#   kedge apply --wait -f nginx.yaml
apiVersion: kedge/v1
kind: Service
metadata:
  name: nginx
spec:
  env:
    port: 8081
    dir: "{var}/nginx"
  resources:
    fs#1:
      type: directory
      path: "{env.dir}"
    app#1:
      type: ocf
      agent: heartbeat:nginx
      params: configfile={env.dir}/nginx.conf port={env.port}
      check_interval: 2s
      blocking_pre_start: |
        cat > {env.dir}/nginx.conf <<END
        pid {env.dir}/nginx.pid;
        error_log {env.dir}/error.log;
        events { }
        http {
          access_log off;
          server {
            listen 127.0.0.1:{env.port};
            return 200 "Hello from nginx";
          }
        }
        END
