# yaml-language-server: $schema=../../crds/json/kedge.json
# A small web server. Run `npm start` or `kedge up manifests/quickstart`, and then edit this file.
apiVersion: kedge/v1
kind: Service
metadata:
  name: web
spec:
  env:
    port: 8080
    greeting: Hello from Kedge # change this, save, and reload the page
  resources:
    app#1:
      type: simple
      desc: a small web server
      environment: PORT={env.port} GREETING="{env.greeting}"
      start:
        - node
        - -e
        - |
          const { GREETING, PORT } = process.env
          require('http')
            .createServer((request, response) => response.end(`${GREETING} (pid ${process.pid})\n`))
            .listen(PORT, '127.0.0.1', () => console.log(`pid ${process.pid} serves http://127.0.0.1:${PORT}`))
