# The site's pages. Commit a change here, and it is served with no restart.
apiVersion: kedge/v1
kind: Config
metadata: { name: pages }
spec:
  data:
    index.html: <h1>Deployed from Git</h1>
