# Three replicas of a small web server, which docs/deploys.md makes safe to change.
# Needs python3 and a cluster. Some values of `version` stand for builds that are bad in the usual ways.
#
#   kedge apply --wait -f app.yaml
apiVersion: kedge/v1
kind: Config
metadata: { name: app }
spec:
  data:
    server.py: |
      import functools, http.server, os, sys, time

      VERSION = sys.argv[1]
      if VERSION == "dead":
          sys.exit("no such build")

      first_asked = functools.cache(lambda: time.monotonic())

      class Handler(http.server.BaseHTTPRequestHandler):
          def do_GET(self):
              time.sleep(3600 if VERSION == "hung" else 0.02)
              is_bad = VERSION == "sour" and time.monotonic() > first_asked() + 2
              self.send_response(500 if is_bad else 200)
              self.end_headers()
              self.wfile.write(f"{VERSION} on {os.uname().nodename}\n".encode())

          do_POST = do_GET

          def log_message(self, *_):
              pass

      http.server.ThreadingHTTPServer(("", 8080), Handler).serve_forever()
---
apiVersion: kedge/v1
kind: Secret
metadata: { name: db }
spec:
  data: { password: change-me }
---
apiVersion: kedge/v1
kind: Service
metadata: { name: app }
spec:
  nodes: "*"
  topology: flex
  flex_target: 3
  env: { version: v1 }
  resources:
    fs#1: { type: directory, path: "{private_var}/code", configs: app/server.py:/ }
    app#1:
      type: simple
      start: python3 {private_var}/code/server.py {env.version}
      secrets_environment: PASSWORD=db/password
