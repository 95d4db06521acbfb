# What staging and production share. Commit a change to index.html, and it is served with no restart.
resources: [site.yaml]
configMapGenerator:
  - name: pages
    files: [index.html]
